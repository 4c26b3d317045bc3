"""A monitor's store in memory, and a monitored stream of several partitions, moved by hand."""

import json
from collections import defaultdict

import numpy as np

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._monitor.monitor import Monitor
from sketchpipe.app._monitor.ports import Overview
from sketchpipe.app._monitor.ranking import most_changed
from sketchpipe.app._monitor.state import FIRING
from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._recovery.maintenance import Maintenance
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas._text import epoch_ms
from sketchpipe.schemas.config import parse_config
from support.records import FakeRecord, encoded
from support.simulation.servers import MemoryKafka, MemoryStore
from support.simulation.worker import Hooked, Worker

MINUTE = 60_000
START = 1_700_000_000_000 // (1440 * MINUTE) * (1440 * MINUTE)
TABLES = ("stretches", "baselines", "standings", "ranks", "seen")


class MemoryMonitorStore:
    """tests/app/monitor checks that it behaves as Redis does."""

    def __init__(self):
        self.version, self.position, self.problem = 0, None, None
        self.tables, self.outbox = defaultdict(dict), []

    def overview(self):
        firing = sum(rank >= FIRING for rank in self.tables["ranks"].values())
        return Overview(self.version, self.position, firing, len(self.outbox), self.problem)

    def read(self, table, keys):
        return [self.tables[table].get(key) for key in keys]

    def commit(self, expected, version, position, update):
        if self.version != expected:
            return False
        self.version, self.position = version, position
        for name in TABLES:
            entries = ({} if update.wipe else self.tables[name]) | getattr(update, name)
            self.tables[name] = {k: value for k, value in entries.items() if value is not None}
        self.outbox += update.alerts
        return True

    def ranked(self, first, most):
        ranks = sorted(self.tables["ranks"].items(), key=lambda pair: pair[::-1], reverse=True)
        return ranks[first : first + most]

    def silent(self, before_ms, most):
        seen = sorted((at, key) for key, at in self.tables["seen"].items())
        return [key for at, key in seen if at <= before_ms][:most]

    def unsent(self, most):
        return self.outbox[:most]

    def mark_sent(self, alerts):
        self.outbox = [alert for alert in self.outbox if alert not in alerts]

    def report(self, problem):
        self.problem = problem


class Monitored:
    """The real engine and monitor. Windows are a minute long, and numbered from 0."""

    def __init__(self, partitions=1, own=None, monitor=(), **settings):
        table = {"window": "1m", "monitor": {"baseline": "1h", **dict(monitor)}, **settings}
        self.config = parse_config({"name": "m", "streams": {"s": table}})
        self.stream = self.config.streams["s"]
        self.sources = [Source("m.s", number) for number in range(partitions)]
        self.store, self.kafka = MemoryStore(), MemoryKafka()
        self.own, self.topic = own or MemoryMonitorStore(), []
        self.now, self.rng = 1_800_000_000.0, np.random.default_rng(0)
        self.worker = Worker(self.config, self.store, self.kafka, self.clock)
        self.worker.engine.assign(self.sources)
        self.monitor = self.new_monitor()

    def clock(self):
        return self.now

    def new_monitor(self, hook=lambda point: None):
        def send(alerts):
            for alert in alerts:
                hook("before send")
                self.topic.append(alert)
            hook("after send")

        writer = MonitorWriter("s", Hooked(self.own, hook), send, self.clock)
        shards = Hooked(self.store, hook)
        return Monitor(self.stream, shards, writer, lambda: len(self.sources), self.clock)

    def send(self, key, windows, shift=0, count=60, partition=0, dim=3):
        source = self.sources[partition]
        for window in windows:
            values = self.rng.normal(shift, 1, (count, dim))
            if self.stream.kind == "items":
                values = np.rint(2 * values[:, 0]).astype(str)
            at, offset = START + window * MINUTE + 30_000, self.kafka.ends[source]
            record = FakeRecord(offset, key.encode(), encoded(values.tolist()), (), at)
            self.kafka.records[source].append(record)
            self.kafka.ends[source] += 1
        return self

    def count(self):
        self.now += 20
        self.worker.work(emit=False)
        return self

    def judge(self, monitor=None):
        monitor = monitor or self.monitor
        while monitor.step() | monitor.writer.deliver():
            pass
        return self

    def work(self):
        for _ in range(3):
            self.count().judge()
        return self

    def job(self):
        partitions = [PartitionId("s", source.partition) for source in self.sources]
        emit, kafka = Emitter(self.store, self.kafka).emit, self.kafka
        return Maintenance(
            self.stream, partitions, self.store, kafka, emit, kafka.history, self.clock
        )

    def position(self):
        return self.monitor.writer.position(self.own.overview())

    def judged(self):
        """The number of the first window that is not done."""
        return max(0, self.position().judged_ms - START) // MINUTE

    def alerts(self):
        """Each one's key, its reason or `firing`, and the windows at its `since` and `until`."""
        return [
            (
                each["key"],
                each["reason"] or "firing",
                window_at(each["since"]),
                window_at(each["until"]),
            )
            for each in map(json.loads, self.topic)
        ]

    def changes(self, prefix="", since=None, limit=100):
        since_ms = since and START + since * MINUTE
        found = most_changed(self.own, prefix, since_ms, limit, lambda: None)
        return {entry["key"]: entry for entry in found}


def window_at(time):
    return (epoch_ms(time) - START) // MINUTE
