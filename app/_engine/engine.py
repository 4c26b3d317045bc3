"""The partitions that one worker owns: when to load, checkpoint, evict and give up.

Rules:
- A batch is counted only if it joins on to the partition's offset. Whatever the consumer drops,
  repeats or delivers late costs a seek, never a record.
- Any failure drops what is in memory. The store has the truth, and Kafka has the rest.
- A partition that waits for a schema keeps its state and its offset. Other streams read on.
- One thread calls the methods. Others may read the public attributes.
"""

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sketchpipe.app._engine import memory
from sketchpipe.app._engine.anomalies import ScoredPartition
from sketchpipe.app._engine.holds import Holds
from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._engine.shards import FencedError, Shards
from sketchpipe.app._engine.tracking import TrackedPartition
from sketchpipe.app._intake.records import PendingError, Schemas
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._recovery.continuity import read_log, resume
from sketchpipe.app._state.ports import Batch, Feed, Log, Notices, Source, Store
from sketchpipe.app._state.state import Head, PartitionId, Progress, ShardId, Status
from sketchpipe.app._state.stored import NO_CHANGES
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConflictError, DamagedError, UnavailableError

_log = logging.getLogger("sketchpipe")

_RETRY_S = 1.0
# While there is a backlog, work at least this many times as long as the last checkpoint took.
_WORK_PER_CHECKPOINT = 4
# Unless there is a backlog, tails are folded for up to this share of the time between checkpoints.
_FOLDING_SHARE = 0.25


@dataclass(frozen=True)
class Ports:
    store: Store
    log: Log
    feed: Feed
    notices: Notices
    clock: Callable[[], float]
    """Epoch seconds, for versions and for what answers say of their age."""
    timer: Callable[[], float]
    """Seconds that never go back, for intervals."""
    on_checkpoint: Callable[[Head, Head, PartitionId], None] = lambda before, after, where: None
    on_round: Callable[[float], None] = lambda seconds: None
    schemas: Schemas | None = None


class Engine:
    def __init__(self, config: Config, ports: Ports, max_dims: Mapping[str, int]) -> None:
        self.owned: dict[PartitionId, Partition] = {}
        self.problems: dict[PartitionId, str] = {}
        self.outage: str | None = None
        self.ends: dict[Source, int] = {}
        self.confirmed: dict[PartitionId, float] = {}
        """When the store last held all that was read of each assigned partition."""
        self.meter = PaceMeter(ports.timer)
        self._config = config
        self._ports = ports
        self._max_dims = max_dims
        self._assigned: dict[Source, list[PartitionId]] = {}
        self._epochs: dict[Source, int] = {}
        self._known: dict[PartitionId, Progress] = {}
        self._holds = Holds(ports.schemas)
        self._rejections = {name: Rejections(stream) for name, stream in config.streams.items()}
        self._load_at = self._checkpoint_at = self._saved_at = self._fed_at = ports.timer()

    @property
    def loading(self) -> bool:
        """Whether an assigned partition is neither running nor stopped for a stated reason."""
        return any(partition not in self.problems for partition in self._missing())

    def versions(self) -> dict[PartitionId, int]:
        """The version that the store must have reached, for each partition, stopped or not."""
        return {p: known.version for p, known in self._known.copy().items() if p in self.confirmed}

    def assign(self, sources: Iterable[Source]) -> None:
        self.revoke()
        streams = self._config.streams.values()
        self._assigned = {
            source: [
                PartitionId(s.name, source.partition) for s in streams if s.topic == source.topic
            ]
            for source in sorted(sources)
        }
        self.confirmed = dict.fromkeys(self._missing(), self._ports.clock())
        self._load_at = self._ports.timer()

    def revoke(self) -> None:
        self.checkpoint()
        self._drop(list(self.owned.values()))
        self._assigned, self.problems, self.ends, self.confirmed = {}, {}, {}, {}

    def take(self, batch: Batch) -> None:
        source = batch.source
        if self._epochs.get(source) != batch.epoch:
            return
        if batch.log_end is not None:
            self.ends[source] = batch.log_end
        readers = self._readers(source)
        if batch.out_of_range:
            self.checkpoint()
            self._drop(readers)
        elif batch.start > min(reader.head.offset for reader in readers):
            self._steer(source)
        else:
            with self._guard([reader.id for reader in readers]):
                self._count(batch, readers)
            read_to = min(reader.head.offset for reader in readers)
            if self._epochs.get(source) == batch.epoch:
                self.meter.note_batch(source, read_to >= self.ends[source])

    def tick(self) -> None:
        """Do what is due. Call it often."""
        if self._ports.timer() >= self._load_at:
            self._load_missing()
        for source in {self.owned[partition].source for partition in self._holds.release()}:
            self._steer(source)
        self.meter.note_waiting()
        # A longer pause only serves to leave time for records, so it ends when they stop coming.
        quiet_at = max(self._fed_at, self._saved_at) + 1.5 * self._config.checkpoint_interval
        if self._ports.timer() >= min(self._checkpoint_at, quiet_at):
            self._fold_tails()
            self.checkpoint()
            self._keep_to_budget()

    def inspect(self, where: PartitionId, shards: Sequence[ShardId]) -> None:
        """Load shards that a reader found damaged, so that no more is added to those that are."""
        if partition := self.owned.get(where):
            with self._guard([where]):
                partition.shards.load(shards)

    def checkpoint(self) -> None:
        started = self._ports.timer()
        changed = any(partition.changed for partition in self.owned.values())
        for rejections in self._rejections.values():
            rejections.judge(int(self._ports.clock() * 1e3))
        with self._guard(list(self.owned)):
            # 1. Dead letters and anomalies that the checkpoint passes must be in Kafka first.
            self._ports.notices.flush()
            # 2. If the topic is still the same one now, all that was read came from it.
            topics = {partition.source.topic for partition in self.owned.values()}
            ids = {topic: self._ports.log.topic_id(topic) for topic in sorted(topics)}
            self._drop([p for p in self.owned.values() if p.head.topic_id != ids[p.source.topic]])
            # 3. Shards and offset go to the store together, unless someone else wrote first.
            for partition in list(self.owned.values()):
                with self._guard([partition.id], outages=False):
                    self._save(partition)
        took = self._ports.timer() - started
        if changed:
            self._ports.on_round(took)
            self.meter.note_pause(took)
        wait = min(took * _WORK_PER_CHECKPOINT, self._config.max_checkpoint_interval)
        self._saved_at = self._ports.timer()
        self._checkpoint_at = self._saved_at + max(wait, self._config.checkpoint_interval)

    def _count(self, batch: Batch, readers: list[Partition]) -> None:
        for records, end in batch.slices:
            for reader in readers:
                with self._guard([reader.id], outages=False):
                    try:
                        for _ in reader.take(records, end, int(self._ports.clock() * 1e3)):
                            self._fed_at = self._ports.timer()
                            self.meter.note_records()
                            self._keep_to_budget()
                            if self._epochs.get(batch.source) != batch.epoch:
                                return
                    except PendingError as pending:
                        self._holds.add(reader.id, pending.schema_id)
                        self._steer(batch.source)
                if self._epochs.get(batch.source) != batch.epoch:
                    return

    def _fold_tails(self) -> None:
        if self.meter.pace is Pace.BEHIND:
            return
        timer, most_s = self._ports.timer, self._config.max_checkpoint_interval
        until = timer() + _FOLDING_SHARE * min(timer() - self._saved_at, most_s)
        turns = deque((where, partition.fold_tails()) for where, partition in self.owned.items())
        while turns and timer() < until and not self._must_checkpoint():
            where, steps = turns.popleft()
            with self._guard([where]):
                if where in self.owned and next(steps, 0):
                    turns.append((where, steps))

    def _shards(self) -> list[Shards]:
        return [partition.shards for partition in self.owned.values()]

    def _must_checkpoint(self) -> bool:
        return memory.must_checkpoint(self._shards(), self._config.limits.memory)

    def _keep_to_budget(self) -> None:
        if self._must_checkpoint():
            self.checkpoint()
        memory.evict(self._shards(), self._config.limits.memory)

    def _save(self, partition: Partition) -> None:
        before, stream = partition.saved, self._config.streams[partition.id.stream]
        caught_up = before.offset >= max(self.ends[partition.source], before.replay_until)
        if stream.retention and caught_up and not partition.changed:
            time_ms = self._ports.store.stream_time_ms(stream.name)
            partition.follow(time_ms, lambda: self._ports.log.offsets(*partition.source)[1])
        if partition.changed:
            partition.checkpoint(self._ports.clock())
            self._ports.on_checkpoint(before, partition.saved, partition.id)
            self._witness(partition)
        if paused := self._holds.problem(partition.id):
            # No fetch may be telling how far the log has grown.
            self.ends[partition.source] = self._ports.log.offsets(*partition.source)[1]
        problem = paused or next(iter(partition.shards.damaged.values()), None)
        # Being loaded again is no cure: it may fail at the same record.
        stuck = partition.saved.offset == before.offset and not (caught_up or paused)
        earlier = self.problems.get(partition.id) if stuck else None
        if self._report(partition.id, earlier or problem) != partition.saved.version:
            raise FencedError
        if earlier:
            return
        self.confirmed[partition.id] = self._ports.clock()
        if paused:
            self.problems[partition.id] = paused
        elif self.problems.pop(partition.id, None):
            _log.info("%s runs again, from offset %d", partition.id, partition.saved.offset)

    def _witness(self, partition: Partition) -> None:
        """Record progress outside the store: for lag tools, and to notice if it goes back."""
        self._known[partition.id] = Progress.of(partition.saved)
        source = partition.source
        offset = min(self.owned[p].saved.offset for p in self._assigned[source] if p in self.owned)
        known = {p.stream: self._known[p] for p in self._assigned[source] if p in self._known}
        self._ports.feed.commit(source, offset, known)

    def _load_missing(self) -> None:
        for partition in self._missing():
            with self._guard([partition]):
                self._load(partition)
                self.outage = None
            if self.outage:
                break
        if not self._assigned:
            self.outage = None
        self._load_at = self._ports.timer() + _RETRY_S

    def _load(self, where: PartitionId) -> None:
        ports, stream = self._ports, self._config.streams[where.stream]
        source = Source(stream.topic, where.number)
        # The witnesses are asked before the store, so that they can only be behind it.
        committed, marker = ports.log.committed(source).get(where.stream), ports.log.marker(where)
        witnesses = committed, self._known.get(where), Progress.of(marker) if marker else None
        known = max(filter(None, witnesses), default=None)
        stored = ports.store.head(where)
        if known:
            self._known[where] = known
        log = read_log(ports.log, *source)
        self.ends[source] = log.end
        head, warnings = resume(stream, where, stored, known, marker, log)
        if head != stored:
            head = head.successor(ports.clock())
            expected = stored.version if stored else 0
            if ports.store.checkpoint(where, expected, head, NO_CHANGES) is None:
                return
            ports.on_checkpoint(stored or head, head, where)
        for warning in warnings:
            _log.warning("%s", warning)
        self._report(where, self.problems.get(where))
        limits, max_dim = self._config.limits, self._max_dims[stream.name]
        outside = ports.store, ports.notices, ports.schemas, self._rejections[stream.name]
        kind = ScoredPartition if stream.anomaly_threshold else Partition
        kind = TrackedPartition if stream.protocol else kind
        partition = kind(stream, where.number, head, limits, max_dim, *outside)
        self.owned[where] = partition
        self._witness(partition)
        self._steer(source)

    def _report(self, where: PartitionId, problem: str | None) -> int:
        end = self.ends.get(Source(self._config.streams[where.stream].topic, where.number))
        status = Status(checked_ms=int(self._ports.clock() * 1e3), end=end, problem=problem)
        rejections = self._rejections[where.stream]
        status.rejecting, status.judged_ms = rejections.warning, rejections.judged_ms
        return self._ports.store.report(where, status)

    def _missing(self) -> list[PartitionId]:
        return [p for group in self._assigned.values() for p in group if p not in self.owned]

    def _readers(self, source: Source) -> list[Partition]:
        assigned = self._assigned.get(source, ())
        return [self.owned[p] for p in assigned if p in self.owned and p not in self._holds]

    def _steer(self, source: Source) -> None:
        self.meter.note_batch(source, reached_end=True)  # Until the next fetch tells.
        if readers := self._readers(source):
            offset = min(reader.head.offset for reader in readers)
            self._epochs[source] = self._ports.feed.seek(source, offset)
        else:
            self._epochs.pop(source, None)
            self._ports.feed.pause(source)

    def _drop(self, partitions: list[Partition]) -> None:
        for partition in partitions:
            self.owned.pop(partition.id, None)
            self._holds.discard(partition.id)
            self._steer(partition.source)

    @contextlib.contextmanager
    def _guard(self, partitions: list[PartitionId], outages: bool = True) -> Iterator[None]:
        """An outage stops all partitions, and any other failure these, until a load succeeds."""
        try:
            yield
        except UnavailableError as error:
            if not outages:
                raise
            if self.outage is None:
                _log.warning("waiting: %s", error)
            self.outage = str(error)
            self._drop(list(self.owned.values()))
        except Exception as error:
            self._drop([self.owned[p] for p in partitions if p in self.owned])
            if isinstance(error, FencedError):
                _log.warning("the checkpoint of %s has changed: reloading it", partitions[0])
                return
            with self._guard([]) if partitions else contextlib.nullcontext():
                for partition in partitions:
                    self._stop(partition, error)

    def _stop(self, partition: PartitionId, error: Exception) -> None:
        foreseen = isinstance(error, ConflictError | DamagedError)
        problem = str(error) if foreseen else f"{partition} failed and is retried: {error!r}"
        if self.problems.get(partition) != problem:
            _log.error("%s", problem, exc_info=None if foreseen else error)
        self.problems[partition] = problem
        self._report(partition, problem)
        self.outage = None
