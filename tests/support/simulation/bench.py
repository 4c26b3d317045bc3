"""One worker on one partition, moved by hand."""

from msgspec.structs import replace

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._recovery.maintenance import Maintenance
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.operators import loads
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.snapshots import Snapshot
from support.records import FakeRecord, encoded
from support.shards import stored_snapshots
from support.simulation.servers import MemoryKafka, MemoryStore
from support.simulation.worker import Worker


class Bench:
    def __init__(self, stream="items", **settings):
        self.config = parse_config({"name": "bench", "streams": {stream: settings}})
        self.partition, self.source = PartitionId(stream, 0), Source(f"bench.{stream}", 0)
        self.store, self.kafka = MemoryStore(), MemoryKafka()
        self.now = 1_800_000_000.0
        self.hook = lambda point: None
        self.restart()

    def restart(self, **settings):
        streams = {name: replace(s, **settings) for name, s in self.config.streams.items()}
        self.config = replace(self.config, streams=streams)
        self.worker = Worker(self.config, self.store, self.kafka, lambda: self.now, self.hook)
        self.worker.engine.assign([self.source])
        return self

    def send(self, key, *values, timestamp=0):
        for value in values:
            record = FakeRecord(
                self.kafka.ends[self.source], key.encode(), encoded(value), (), timestamp
            )
            self.kafka.records[self.source].append(record)
            self.kafka.ends[self.source] += 1
        return self

    def delete_up_to(self, offset):
        self.kafka.starts[self.source] = offset
        return self

    def recreate_topic(self):
        self.kafka.ids[self.source.topic] += "'"
        for table in (self.kafka.records, self.kafka.starts, self.kafka.ends, self.kafka.commits):
            table.pop(self.source, None)
        return self

    def work(self, emit=True):
        for _ in range(3):
            self.now += 20
            self.worker.work(emit)
        return self

    def job(self):
        stream, kafka = self.config.streams[self.partition.stream], self.kafka
        emit = Emitter(self.store, kafka).emit
        return Maintenance(
            stream, [self.partition], self.store, kafka, emit, kafka.history, lambda: self.now
        )

    def problem(self):
        return self.store.statuses[self.partition].problem

    def counts(self):
        return _counts(stored_snapshots(self.store, self.partition).values())

    def subscriber_counts(self):
        return _counts(Snapshot.from_bytes(r.body) for r in self.kafka.newest().values() if r.body)


def _counts(snapshots):
    """By key, or by key and window."""
    return {
        each.key if each.window is None else (each.key, each.window): loads(each.sketch).count
        for each in snapshots
    }
