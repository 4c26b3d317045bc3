"""Two streams on one partition, of which one needs the registry."""

import logging

import pytest

from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.ports import Ports
from sketchpipe.app._intake.records import PendingError, Schema
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import parse_config
from support.records import FakeRecord
from support.simulation.servers import MemoryKafka, MemoryStore
from support.simulation.worker import Consumer, NoticeBuffer

SOURCE = Source("events", 0)
COMMON = {"topic": "events", "algorithm": "space-saving"}


class Rig:
    def __init__(self):
        streams = {"a": COMMON | {"format": "avro"}, "b": COMMON | {"format": "text"}}
        self.answers, self.broken, self.now = {1: Schema("AVRO", '"string"')}, False, 1e9
        self.kafka, self.store = MemoryKafka(), MemoryStore()
        clock = lambda: self.now  # noqa: E731
        self.feed = Consumer(self.kafka, clock)
        notices = NoticeBuffer(self.kafka)
        ports = Ports(self.store, self.kafka, self.feed, notices, clock, clock, schemas=self)
        self.engine = Engine(parse_config({"streams": streams}), ports, {"a": 1, "b": 1})
        self.engine.assign([SOURCE])

    def find(self, schema_id):
        if self.broken:
            raise RuntimeError("a fault of ours")
        if schema_id not in self.answers:
            raise PendingError(schema_id)
        return self.answers[schema_id]

    def ready(self, schema_id):
        return schema_id in self.answers

    def obstacle(self, schema_id):
        return "it is down"

    def send(self, *ids):
        for number in ids:
            value = bytes([0, 0, 0, 0, number]) + b"\x02x"
            self.kafka.records[SOURCE].append(FakeRecord(self.kafka.ends[SOURCE], None, value))
            self.kafka.ends[SOURCE] += 1

    def work(self):
        """The records that each stream has counted."""
        for _ in range(4):
            self.now += 20
            self.engine.tick()
            for _ in range(3):
                self.engine.take(self.feed.fetch(SOURCE, 100))
            self.engine.checkpoint()
            self.engine.watch.report_overdue()
        return [self.store.head(PartitionId(name, 0)).records for name in "ab"]

    def problems(self):
        return [self.store.statuses[PartitionId(name, 0)].problem for name in "ab"]


@pytest.fixture
def rig():
    return Rig()


def test_only_the_stream_that_needs_a_schema_waits_and_it_resumes_exactly(rig, caplog):
    caplog.set_level(logging.WARNING, "sketchpipe")
    rig.send(1, 1, 1, 2, 1, 3, 2)
    assert rig.work() == [3, 7]
    rig.send(1, 2)
    assert rig.work() == [3, 9]
    paused = "stream a is paused, and will go on by itself: it is down"
    assert rig.problems() == [paused, None]
    assert [record.message for record in caplog.records] == [paused]

    rig.answers |= {2: rig.answers[1], 3: None}
    assert rig.work() == [8, 9]
    assert rig.problems() == [None, None]
    assert rig.kafka.dead_letters == [("a", SOURCE, 5, "the schema registry has no schema 3")]


def test_a_failure_in_one_stream_leaves_the_other_counting(rig):
    rig.broken = True
    rig.send(1, 1)
    assert rig.work() == [0, 2]
    rig.broken = False
    assert rig.work() == [2, 2]
