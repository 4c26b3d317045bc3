"""The real engine and emitter, with a hook before and after every call to the outside."""

from bisect import bisect_left
from itertools import count

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.ports import Ports
from sketchpipe.app._kafka.connection import missing_right
from sketchpipe.app._state.ports import Batch
from sketchpipe.app._state.state import PartitionId


class Crash(BaseException):
    """As kill -9: no handler in the product may catch it."""


class Hooked:
    def __init__(self, target, hook):
        self._target, self._hook = target, hook

    def __getattr__(self, name):
        def call(*arguments):
            self._hook(f"before {name}")
            result = getattr(self._target, name)(*arguments)
            self._hook(f"after {name}")
            return result

        return call


class Consumer:
    """The core's Feed, and what it would fetch."""

    def __init__(self, kafka, clock):
        self._kafka, self._clock = kafka, clock
        self._leaders = {}
        self._epochs = count(1)
        self.positions = {}
        self.commits = {}

    def seek(self, source, offset):
        self.positions[source] = (next(self._epochs), offset)
        return self.positions[source][0]

    def pause(self, source):
        self.positions.pop(source, None)

    def commit(self, source, offset, progress):
        self.commits[source] = dict(progress)

    def fetch(self, source, most):
        epoch, start = self.positions[source]
        kafka = self._kafka
        if source in kafka.leaderless | kafka.silent:
            return Batch(source, epoch, start, ())
        if source in kafka.unreadable:
            refusal = missing_right("Read", source.topic).obstacle
            return Batch(source, epoch, start, (), obstacle=refusal)
        first, end = kafka.offsets(*source)
        leader = self._leaders.setdefault((source, epoch), len(kafka.epochs[source]))
        if not first <= start <= end or leader != len(kafka.epochs[source]):
            return Batch(source, epoch, start, (), doubtful=True)
        stable = max(start, kafka.transactions.get(source, end))
        log = self._kafka.records[source]
        at = bisect_left(log, start, key=lambda record: record.offset)
        stop = min(at + most, bisect_left(log, stable, key=lambda record: record.offset))
        reach = min(log[stop].offset, stable) if stop < len(log) else stable
        self.positions[source] = (epoch, reach)
        # As Kafka does, begin at the start of a record batch, before the offset asked for.
        records = log[at - at % 3 : stop]
        half = len(records) // 2
        slices = [(records[:half], records[half].offset)] if half else []
        slices.append((records[half:], reach))
        leader_epoch = bisect_left(kafka.epochs[source], reach) - 1 if reach > start else None
        return Batch(source, epoch, start, slices, end, stable, self._clock(), leader_epoch)


class NoticeBuffer:
    """What is not flushed is lost in a crash."""

    def __init__(self, kafka):
        self._kafka, self._waiting = kafka, []

    def send_anomaly(self, anomaly):
        self._kafka.anomalies.append(anomaly)

    def send_dead_letter(self, stream, source, record, reason):
        self._waiting.append((stream, source, record.offset, reason))

    def flush(self):
        letters, self._waiting = self._waiting, []
        if self._kafka.refuses_dead_letters:
            refusal = missing_right("Write", "dead-letters").obstacle
            return {PartitionId(name, source.partition): refusal for name, source, *_ in letters}
        self._kafka.dead_letters += letters
        return {}


class Worker:
    def __init__(self, config, store, kafka, clock, hook=lambda point: None, step_shards=1000):
        self.consumer = Consumer(kafka, clock)
        self.queue = []
        self._kafka = kafka
        store, hooked_kafka = Hooked(store, hook), Hooked(kafka, hook)
        letters = Hooked(NoticeBuffer(kafka), hook)
        ports = Ports(store, hooked_kafka, self.consumer, letters, clock, clock)
        self.engine = Engine(config, ports, dict.fromkeys(config.streams, 1000))
        self.emitter = Emitter(store, hooked_kafka, step_shards)

    def emit(self):
        for where, version in self.engine.versions().items():
            if damaged := self.emitter.emit(where, version).damaged:
                self.engine.inspect(where, damaged)

    def emit_a_little(self):
        """As when snapshots have less time than they need."""
        for where, version in self.engine.versions().items():
            self.emitter.step(where, version)

    def commit(self):
        self._kafka.commits |= self.consumer.commits
        self.consumer.commits = {}

    def work(self, emit=True):
        """One undisturbed round of everything."""
        self.engine.tick()
        for source in list(self.consumer.positions):
            for _ in range(2):  # A stream that fails makes the others of its topic fetch again.
                if source in self.consumer.positions:
                    self.engine.take(self.consumer.fetch(source, 10_000))
        self.engine.checkpoint()
        self.engine.watch.report_overdue()
        if emit:
            self.emit()
        self.commit()
