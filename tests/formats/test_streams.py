"""Stored streams with windows, tracking and anomaly scores, in every format."""

import json
from base64 import b64decode
from pathlib import Path

import pytest
import redis
from msgspec.structs import replace

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._query.service import QueryService
from sketchpipe.app._recovery.maintenance import Maintenance
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import FORMAT, Emitted, PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.operators import loads
from sketchpipe.operators.tracking import Protocol, site_for
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.queries import Query
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.records import FakeRecord, encoded
from support.shards import stored_snapshots
from support.simulation.servers import MemoryKafka
from support.simulation.worker import Worker
from support.stored_state import fill_redis

LAST_WINDOW = 1_700_000_340_000


def measures(snapshot):
    sketch = loads(snapshot.sketch)
    rows = sketch.matrix()
    return [sketch.count, sketch.total_weight, sketch.error_bound, *(rows.T @ rows).ravel()]


class Old:
    """A fixture's servers, and a worker of this release."""

    def __init__(self, fixture, redis_url):
        self.fixture, self.kafka, self.now = fixture, MemoryKafka(), 1_800_001_000.0
        self.config = replace(parse_config(fixture["settings"]), redis_url=redis_url)
        self.store = RedisStore(self.config)
        self.partitions = [PartitionId(name, n) for name in self.config.streams for n in range(2)]
        for log in fixture["log"]:
            for key, value, timestamp, *headers in log["records"]:
                headers = [(name, text.encode()) for name, text in headers]
                self.send(log["topic"], key, b64decode(value), timestamp, log["partition"], headers)
        for record in fixture["snapshots"]:
            name, body = ShardName.from_bytes(record["key"].encode()), record["value"]
            self.kafka.snapshots.append(
                Emitted(name, int(record["version"]), body and b64decode(body))
            )
        for record in fixture["markers"]:
            self.kafka.checkpoint_records[PartitionId(*json.loads(record["key"]))] = record[
                "value"
            ].encode()

    def send(self, topic, key, value, timestamp=LAST_WINDOW, partition=0, headers=()):
        source = Source(topic, partition)
        offset = self.kafka.ends[source]
        record = FakeRecord(offset, key and key.encode(), encoded(value), headers, timestamp)
        self.kafka.records[source].append(record)
        self.kafka.ends[source] += 1

    def work(self):
        worker = Worker(self.config, self.store, self.kafka, lambda: self.now)
        worker.engine.assign({Source(f"old.{p.stream}", p.number) for p in self.partitions})
        for _ in range(3):
            self.now += 20
            worker.work()
        assert not worker.engine.watch.stopped

    def stored(self):
        return {n: s for p in self.partitions for n, s in stored_snapshots(self.store, p).items()}

    def subscribed(self):
        return {n: Snapshot.from_bytes(r.body) for n, r in self.kafka.newest().items() if r.body}

    def check_subscribed(self):
        """The fixture's snapshots were folded on another processor, which may round differently."""
        stored, subscribed = self.stored(), self.subscribed()
        assert stored.keys() == subscribed.keys()
        for name, ours in stored.items():
            if ours != (theirs := subscribed[name]):
                assert replace(ours, sketch=b"") == replace(theirs, sketch=b"")
                assert measures(ours) == pytest.approx(measures(theirs), rel=1e-12, abs=1e-10)

    def summary(self, stream):
        return QueryService(self.config, self.store).answer(Query(stream=stream))

    def check_totals(self):
        found = {name: loads(snapshot.sketch) for name, snapshot in self.stored().items()}
        assert len(found) == len(self.fixture["shards"])
        for shard in self.fixture["shards"]:
            sketch = found[ShardName(*shard["name"])]
            assert sketch.count == shard["count"]
            assert sketch.total_weight == pytest.approx(shard["total_weight"])


@pytest.fixture(params=range(1, FORMAT + 1))
def old(request, redis_server):
    fixture = json.loads((Path(__file__).parent / f"streams_{request.param}.json").read_text())
    with redis.from_url(redis_server.url) as client:
        fill_redis(client, fixture["redis"])
        yield Old(fixture, redis_server.url)
        client.delete(*client.scan_iter("old:*"))


def test_they_answer_before_any_worker_has_touched_them(old):
    old.check_totals()
    for stream, wanted in old.fixture["summaries"].items():
        summary = old.summary(stream)
        assert {name: summary[name] for name in wanted} == pytest.approx(wanted)


def test_a_worker_takes_them_over_unchanged_and_sends_what_was_due(old):
    before = old.stored()
    assert old.subscribed() != before
    old.work()
    assert old.stored() == before
    old.check_subscribed()
    assert {old.store.head(partition).format for partition in old.partitions} == {FORMAT}
    assert {old.kafka.checkpoint_record(partition).format for partition in old.partitions} == {1}


def test_they_count_on_score_and_expire(old):
    site = site_for(Protocol("items", "p2", 0.1, 2), 9)
    for report in site.update(["x"] * 7) + site.flush():
        old.send("old.tracked", "k", report.to_bytes())
    old.send("old.urls", None, {"tenant": "a", "http": {"url": "/a"}, "at": LAST_WINDOW})
    old.send("old.vectors", "a", [1, 2, 3, 4])
    old.send("old.vectors", "a", [1, 2])
    old.send("old.pumps", "p0", [0, 0, 50, 0])
    old.work()
    for stream, added in {"tracked": 7, "urls": 1, "vectors": 1, "pumps": 1}.items():
        assert old.summary(stream)["count"] == old.fixture["summaries"][stream]["count"] + added
    assert [anomaly.row for anomaly in old.kafka.anomalies] == [[0, 0, 50, 0]]
    assert ["wrong dimension" in letter[3] for letter in old.kafka.dead_letters] == [True]

    old.send("old.urls", None, {"tenant": "z", "http": {"url": "/"}, "at": LAST_WINDOW + 10**6})
    old.work()
    assert [name.key for name in old.stored() if name.stream == "urls"] == ["z"]
    old.check_subscribed()


def test_their_snapshots_restore_a_lost_redis(old):
    with old.store.connection.use() as client:
        client.delete(*client.scan_iter("old:*"))
    for name, stream in old.config.streams.items():
        restore(
            Maintenance(
                stream,
                [partition for partition in old.partitions if partition.stream == name],
                old.store,
                old.kafka,
                Emitter(old.store, old.kafka).emit,
                old.kafka.history,
                lambda: old.now,
            )
        )
    old.work()
    old.check_totals()
