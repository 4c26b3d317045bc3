"""The partitions that one worker owns: when to load, checkpoint, evict and give up.

Rules:
- A batch is counted only if it continues from the partition's offset. Whatever the consumer drops,
  repeats or delivers late costs a seek, never a record.
- Any failure drops what is in memory, which is then rebuilt from the checkpoint and from Kafka.
- Only an outage of a whole server stops all partitions. Any other failure stops those it concerns.
- A partition that waits for a schema keeps its state and its offset. Other streams read on.
- One thread calls the methods. Others may read the public attributes.
"""

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from sketchpipe.app._engine import memory
from sketchpipe.app._engine.cadence import Cadence, Took
from sketchpipe.app._engine.loading import Loader
from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._engine.ports import Ports
from sketchpipe.app._engine.schema_waits import SchemaWaits
from sketchpipe.app._engine.shards import FencedError, Shards
from sketchpipe.app._engine.turns import Turns
from sketchpipe.app._engine.watch import Watch
from sketchpipe.app._intake.records import PendingError, Run
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._recovery.continuity import RewrittenError
from sketchpipe.app._state.obstacles import BlockedError
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._state.state import LeaderEpoch, PartitionId, ShardId
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import UnavailableError

_log = logging.getLogger("sketchpipe")

_RETRY_S = 1.0
# A failure may take seconds to show. Waiting this many times as long leaves time for the others.
_WAIT_PER_FAILURE, _LONGEST_RETRY_S = 4, 20.0


class Engine:
    def __init__(self, config: Config, ports: Ports, max_dims: Mapping[str, int]) -> None:
        self.owned: dict[PartitionId, Partition] = {}
        self.meter = PaceMeter(ports.timer)
        self._rejections = {name: Rejections(stream) for name, stream in config.streams.items()}
        self.watch = Watch(ports.store, ports.clock, self._rejections, self.meter)
        self._config = config
        self._ports = ports
        self._loader = Loader(config, ports, max_dims, self._rejections, self.watch)
        self._assigned: dict[Source, list[PartitionId]] = {}
        self._turns = Turns(ports.feed, ports.timer)
        self._stepped_at: dict[PartitionId, float] = {}
        self._schema_waits = SchemaWaits(ports.schemas)
        self._load_at: dict[PartitionId, float] = {}
        self._cadence = Cadence(config, self.meter, ports.timer)

    @property
    def loading(self) -> bool:
        """Whether an assigned partition is neither running nor stopped for a stated reason."""
        return any(partition not in self.watch.stopped for partition in self._missing())

    def versions(self) -> dict[PartitionId, int]:
        """The version that the store must have reached, for each partition, stopped or not."""
        assigned = self.watch.confirmed
        return {p: known.version for p, known in self._loader.known.copy().items() if p in assigned}

    def lag(self, where: PartitionId) -> int | None:
        """Offsets from the last checkpoint to the end of the log, if both are known."""
        end = self.watch.end(self._source(where))
        offset = self._loader.offsets.get(where)
        return None if end is None or offset is None else max(0, end - offset)

    def assign(self, sources: Iterable[Source]) -> None:
        self.revoke()
        streams = self._config.streams.values()
        self._assigned = {
            source: [
                PartitionId(s.name, source.partition) for s in streams if s.topic == source.topic
            ]
            for source in sorted(sources)
        }
        self.watch.assign({p: source for source, group in self._assigned.items() for p in group})

    def revoke(self) -> None:
        self.checkpoint()
        self._drop(list(self.owned.values()))
        self._assigned, self._load_at = {}, {}
        self.watch.assign({})

    def take(self, batch: Batch) -> None:
        if not self._turns.is_current(batch):
            return
        source = batch.source
        self.watch.note_fetch(batch)
        readers = self._readers(source)
        takers = self._turns.takers(source, readers)
        read_from = min(reader.read_from for reader in takers)
        if batch.doubtful:
            if any(reader.changed for reader in readers):
                self.checkpoint()
            self._drop(readers)
            return
        if batch.start > read_from:
            self._turns.seek(source, readers, min(reader.head.offset for reader in takers))
            return
        with self._guard([reader.id for reader in takers]):
            self._count(batch, takers)
        if self._turns.is_current(batch) and batch.log_end is not None:
            end = batch.log_end if batch.stable_end is None else batch.stable_end
            self.meter.note_batch(source, min(reader.head.offset for reader in readers) >= end)
            self._cadence.note_batch()
            moved = min(reader.read_from for reader in takers) > read_from
            self._turns.pass_on(source, readers, moved, end)

    def tick(self) -> None:
        """Do what is due. Call it often."""
        self._load_missing()
        for source in {self.owned[partition].source for partition in self._schema_waits.release()}:
            self._set_position(source)
        self.meter.note_waiting()
        if (due := self._cadence.due(self.owned)) is None:
            return
        seconds = self._cadence.spare_seconds()
        # Answers wait for the checkpoint, so all else is done in the pause after it.
        self._cadence.note_done(self._save_all(due))
        self._share_out(seconds, due, self._tidy)
        if self.meter.pace is not Pace.BEHIND:
            self._fold_tails(seconds, due)
        self._keep_to_budget()

    def inspect(self, where: PartitionId, shards: Sequence[ShardId]) -> None:
        """Load shards that a reader found damaged, so that no more is added to those that are."""
        if partition := self.owned.get(where):
            with self._guard([where]):
                partition.shards.load(shards)

    def checkpoint(self) -> None:
        self._cadence.note_checkpoint(self._save_all(list(self.owned)))

    def _save_all(self, wanted: list[PartitionId]) -> Took:
        started, each_took = self._ports.timer(), []
        changed = any(partition.changed for partition in self._still_owned(wanted))
        for rejections in self._rejections.values():
            rejections.judge(int(self._ports.clock() * 1e3))
        with self._guard(list(self.owned)):
            # 1. Dead letters and anomalies that the checkpoint passes must be in Kafka first.
            for where, obstacle in self._ports.notices.flush().items():
                if where in self.owned:
                    self._stop(where, BlockedError(*obstacle), started)
            # 2. If the topic is still the same one now, all that was read came from it.
            for topic in sorted({partition.source.topic for partition in self.owned.values()}):
                readers = [p for p in self.owned.values() if p.source.topic == topic]
                with self._guard([reader.id for reader in readers], outages=False):
                    topic_id = self._ports.log.topic_id(topic)
                    self._drop([reader for reader in readers if reader.head.topic_id != topic_id])
            # 3. Shards and offset go to the store together, unless someone else wrote first.
            for partition in self._still_owned(wanted):
                began = self._ports.timer()
                with self._guard([partition.id], outages=False):
                    self._save(partition)
                each_took.append(self._ports.timer() - began)
        took = self._ports.timer() - started
        if changed:
            self._ports.on_round(took)
            self.meter.note_pause(took)
        return Took(took - sum(each_took), each_took)

    def _count(self, batch: Batch, readers: list[Partition]) -> None:
        end = None
        try:
            for records, end in batch.slices:
                for reader in readers:
                    with self._guard([reader.id], outages=False):
                        self._count_slice(batch, reader, records, end)
                    if not self._turns.is_current(batch):
                        return
        except BlockedError:
            # What came before a bad record batch counts, and a stream that is past it goes on.
            self.checkpoint()
            with self._guard([each.id for each in readers if each.head.offset <= (end or 0)]):
                raise
            return
        for reader in readers:
            if batch.leader_epoch is not None and reader.head.offset == end:
                reader.head.leader_epoch = LeaderEpoch(batch.leader_epoch, end)

    def _count_slice(self, batch: Batch, reader: Partition, records: Run, end: int) -> None:
        try:
            for _ in reader.take(records, end, int(self._ports.clock() * 1e3)):
                self._cadence.note_records()
                self.meter.note_records()
                self._keep_to_budget()
                if not self._turns.is_current(batch):
                    return
        except PendingError as pending:
            self._schema_waits.add(reader.id, pending.schema_id)
            self._set_position(batch.source)

    def _fold_tails(self, seconds: float, wanted: list[PartitionId]) -> None:
        self._share_out(seconds, wanted, lambda partition: partition.fold_tails())
        # Stored at once, or each would be folded again with the records that come meanwhile.
        if any(partition.shards.cache.changed for partition in self._still_owned(wanted)):
            self._save_all(wanted)

    def _tidy(self, partition: Partition) -> Iterator[int]:
        """Even in a backlog windows are coarsened, since that bounds the store's memory."""
        while partition.coarsen(self._ports.clock()):
            self._commit(partition)
            yield 1
        while self.meter.pace is not Pace.BEHIND and partition.build_totals():
            yield 1

    def _share_out(
        self, seconds: float, wanted: list[PartitionId], work: Callable[[Partition], Iterator[int]]
    ) -> None:
        """Give the partitions steps in turn for that long, starting with the longest waiting."""
        until = self._ports.timer() + seconds
        waiting = sorted(self._still_owned(wanted), key=lambda p: self._stepped_at.get(p.id, 0))
        turns = deque((partition.id, work(partition)) for partition in waiting)
        while turns and self._ports.timer() < until and not self._must_checkpoint():
            where, steps = turns.popleft()
            with self._guard([where]):
                if where in self.owned and next(steps, 0):
                    self._stepped_at[where] = self._ports.timer()
                    turns.append((where, steps))

    def _still_owned(self, wanted: list[PartitionId]) -> list[Partition]:
        return [self.owned[where] for where in wanted if where in self.owned]

    def _shards(self) -> list[Shards]:
        return [partition.shards for partition in self.owned.values()]

    def _must_checkpoint(self) -> bool:
        return memory.must_checkpoint(self._shards(), self._config.limits.memory)

    def _keep_to_budget(self) -> None:
        if self._must_checkpoint():
            self.checkpoint()
        memory.evict(self._shards(), self._config.limits.memory)

    def _save(self, partition: Partition) -> None:
        where, source, before = partition.id, partition.source, partition.saved
        stream, watch = self._config.streams[where.stream], self.watch
        caught_up = before.offset >= max(watch.end(source) or 0, before.replay_until)
        if stream.retention and caught_up and not partition.changed:
            time_ms = self._ports.store.stream_time_ms(stream.name)
            partition.follow(time_ms, lambda: self._ports.log.offsets(*source)[1])
        if partition.changed:
            partition.checkpoint(self._ports.clock())
            self._ports.on_checkpoint(before, partition.saved, partition.id)
            self._commit(partition)
        self._report(partition, moved=partition.saved.offset > before.offset)

    def _report(self, partition: Partition, moved: bool) -> None:
        where, source, watch = partition.id, partition.source, self.watch
        if paused := self._schema_waits.obstacle(where):
            # A paused partition may get no fetches, so ask Kafka where its log ends.
            watch.note_end(source, self._ports.log.offsets(*source)[1], not self._readers(source))
            watch.stopped[where] = paused
        elif moved or (
            partition.log_checked and partition.saved.offset >= watch.readable_end(source)
        ):
            # Only now is the obstacle gone: a reloaded partition may fail at the same record.
            watch.stopped.pop(where, None)
        watch.damaged[where] = next(iter(partition.shards.damaged.values()), "")
        if paused or where not in watch.stopped:
            watch.confirm(where)
        if watch.report(where) != partition.saved.version:
            raise FencedError

    def _commit(self, partition: Partition) -> None:
        """Commit progress to Kafka: for lag tools, and to notice if the store loses writes."""
        self._loader.note_checkpoint(partition)
        source, reached = partition.source, self._loader.known
        offset = min(self.owned[p].saved.offset for p in self._assigned[source] if p in self.owned)
        known = {p.stream: reached[p] for p in self._assigned[source] if p in reached}
        self._ports.feed.commit(source, offset, known)

    def _load_missing(self) -> None:
        timer, watch = self._ports.timer, self.watch
        # A load may be slow to fail, so stop after a while and let the running partitions work.
        until = timer() + _RETRY_S
        for where in sorted(self._missing(), key=lambda each: self._load_at.get(each, 0)):
            if not self._load_at.get(where, 0) <= timer() <= until:
                break
            self._load_at[where] = timer() + _RETRY_S
            with self._guard([where]):
                self._load(where)
            if where not in self.owned and watch.outage:
                break
        if not self._assigned:
            watch.outage = None

    def _load(self, where: PartitionId) -> None:
        source = self._source(where)
        if partition := self._loader.load(where, alone=not self._readers(source)):
            self.owned[where] = partition
            self._commit(partition)
            self._set_position(source)

    def _source(self, where: PartitionId) -> Source:
        return Source(self._config.streams[where.stream].topic, where.number)

    def _missing(self) -> list[PartitionId]:
        return [p for group in self._assigned.values() for p in group if p not in self.owned]

    def _readers(self, source: Source) -> list[Partition]:
        assigned = self._assigned.get(source, ())
        return [self.owned[p] for p in assigned if p in self.owned and p not in self._schema_waits]

    def _set_position(self, source: Source) -> None:
        self.meter.note_batch(source, reached_end=True)  # Assumed until the next fetch.
        self._turns.seek(source, self._readers(source))

    def _drop(self, partitions: list[Partition]) -> None:
        for partition in partitions:
            self.owned.pop(partition.id, None)
            self._schema_waits.discard(partition.id)
            self._set_position(partition.source)

    @contextlib.contextmanager
    def _guard(self, partitions: list[PartitionId], outages: bool = True) -> Iterator[None]:
        """An outage stops all partitions, and any other failure these, until a load succeeds."""
        started = self._ports.timer()
        try:
            yield
        except (FencedError, RewrittenError) as error:
            self._drop([self.owned[p] for p in partitions if p in self.owned])
            if isinstance(error, RewrittenError):
                self._loader.differing[partitions[0]] = error.expected
            else:
                _log.warning("the checkpoint of %s has changed: reloading it", partitions[0])
        except Exception as error:
            if isinstance(error, UnavailableError) and not isinstance(error, BlockedError):
                if not outages:
                    raise
                self._begin_outage(error)
                return
            try:
                for where in partitions:
                    self._stop(where, error, started)
            except UnavailableError as outage:
                self._begin_outage(outage)

    def _begin_outage(self, error: UnavailableError) -> None:
        self._drop(list(self.owned.values()))
        self._load_at = dict.fromkeys(self._missing(), self._ports.timer() + _RETRY_S)
        self.watch.begin_outage(str(error))

    def _stop(self, where: PartitionId, error: Exception, started: float) -> None:
        self._drop([self.owned[where]] if where in self.owned else [])
        now = self._ports.timer()
        wait = min(_WAIT_PER_FAILURE * (now - started), _LONGEST_RETRY_S)
        self._load_at[where] = now + max(wait, _RETRY_S)
        self.watch.stop(where, error)
