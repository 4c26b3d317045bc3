"""One stream's share of one Kafka partition, from its last checkpoint on.

The rule: `head.offset` and the shards always agree between calls. After any exception but
PendingError they may not, and the owner must drop this object and load it again.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from sketchpipe.app._engine.admission import Admission
from sketchpipe.app._engine.coarsening import Coarsening
from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._engine.shards import Shards
from sketchpipe.app._engine.windows import Windows
from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._intake.records import PendingError, Record, Run, Schemas
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._intake.table import offsets_at
from sketchpipe.app._recovery.continuity import RewrittenError, fingerprint
from sketchpipe.app._state.ports import Notices, Source, Store
from sketchpipe.app._state.removal import discount
from sketchpipe.app._state.state import Head, LastRecord, PartitionId, ShardId
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import DamagedError

_log = logging.getLogger("sketchpipe")
_EXPIRED_AT_ONCE = 5000
_FOLD_AT_ONCE_BYTES = 2**20
_MAX_DOUBTS = 3
_offset = attrgetter("offset")


class Partition:
    def __init__(
        self,
        stream: StreamConfig,
        number: int,
        head: Head,
        limits: Limits,
        max_dim: int,
        store: Store,
        notices: Notices,
        schemas: Schemas | None,
        rejections: Rejections,
    ) -> None:
        self.id = PartitionId(stream.name, number)
        self.source = Source(stream.topic, number)
        self.saved = head
        self.head = replace(head)
        self._coarsening = Coarsening(stream, self.id, store)
        empty, lengths = stream.new_sketch(), self._coarsening.lengths
        self.shards = Shards(self.id, head, empty, store, limits.memory, lengths)
        self._stream = stream
        self._reader = Reader(stream, limits, schemas)
        self._windows = Windows(stream, stream.window_ms) if stream.window_ms else None
        self._rejections = rejections
        # A list of columns is among the stored settings, so then all rows have one dimension.
        self._dims_vary = stream.kind == "rows" and not stream.columns
        self._max_dim = max_dim
        self._expiry_due = bool(
            stream.retention and store.expired(self.id, head.first_window_ms, 1)
        )
        self._step_bytes = limits.memory // 4
        self._store = store
        self._notices = notices
        self._can_coarsen = bool(stream.coarsen)
        self._unchecked: LastRecord | None = None

    @property
    def read_from(self) -> int:
        return self._unchecked.offset if self._unchecked else self.head.offset

    @property
    def log_checked(self) -> bool:
        return self._unchecked is None

    def doubt_log(self) -> None:
        """Read the last record again before going on, to see that it is still the same."""
        self._unchecked = self.head.last_record

    @property
    def changed(self) -> bool:
        folded = bool(self.shards.cache.changed or self.shards.totals.changed)
        expiring = self._expiry_due or bool(self.head.expired_before_ms and not self.head.replaying)
        return self.head != self.saved or folded or expiring or self._audit_due

    @property
    def _audit_due(self) -> bool:
        return self.saved.unaudited and not self.saved.replaying

    def follow(self, stream_time_ms: int, log_end: Callable[[], int]) -> None:
        """Adopt the other partitions' stream time, so that an idle one's windows expire too."""
        if self._windows:
            head = replace(self.head)
            self._windows.advance(head, stream_time_ms)
            # A partition that lags keeps its own time, or its unread records would be late.
            if head.first_window_ms > self.head.first_window_ms and head.offset >= log_end():
                self.head = head

    def take(self, run: Run, end: int, now_ms: int) -> Iterator[None]:
        """Count the records from `head.offset` up to `end`, yielding after each bounded step."""
        return self._take(self._reader.records(run), end, now_ms)

    def _take(self, records: Sequence[Record], end: int, now_ms: int) -> Iterator[None]:
        if (last := self._unchecked) and end > last.offset:
            at = bisect_left(records, last.offset, key=_offset)
            # If there is no record at that offset, compaction has removed it.
            found = fingerprint(records[at]) if at < len(records) else last
            if found.offset == last.offset and found != last:
                raise RewrittenError(last)
            self._unchecked = None
        if end <= self.head.offset:
            return
        if records and records[0].offset < self.head.offset:
            records = records[bisect_left(records, self.head.offset, key=_offset) :]
        try:
            reading = self._reader.read(records)
        except PendingError as pending:
            # Count the records before it, so that each schema that arrives brings progress.
            before = records[: bisect_left(records, pending.offset, key=_offset)]
            yield from self._take(before, pending.offset, now_ms)
            raise
        admission = Admission(self._stream, reading, self.head, now_ms, self._coarsening)
        needed = sum(map(self._memory_needed, admission.run))
        if (steps := min(len(records), 1 + needed // self._step_bytes)) > 1:
            del reading, admission
            stride = -(-len(records) // steps)
            for start in range(0, len(records), stride):
                following = start + stride
                step_end = records[following].offset if following < len(records) else end
                yield from self._take(records[start:following], step_end, now_ms)
            return
        self._count(records, admission)
        self.head.tombstones += reading.tombstones
        self.head.filtered += reading.filtered
        if reading.doubts and len(self.head.doubts) < _MAX_DOUBTS:
            self.head.doubts = tuple(dict.fromkeys([*self.head.doubts, *reading.doubts]))
        self.head.offset = end
        if records:
            self.head.last_record = fingerprint(records[-1])
        del reading, admission
        while self.shards.load_urgent(self._step_bytes):
            yield
        yield

    def fold_tails(self) -> Iterator[int]:
        """Fold the tails that are worth it, a few at a time. Yields how many each time."""
        most_bytes = min(_FOLD_AT_ONCE_BYTES, self._step_bytes)
        for ids in self.shards.tails.ripe(self._open_from(self.head), most_bytes):
            self.shards.load(ids)
            for shard in ids:
                self.shards.sketch(shard)
            yield len(ids)

    def coarsen(self, now_s: float) -> bool:
        """Take and store one step. False if there is none to take now."""
        if self.changed or self.head.replaying or not self._can_coarsen:
            return False
        try:
            step = self._coarsening.step(self.head)
        except DamagedError:
            # Loading the shard reports the damage. A restore or reset reloads the partition, which
            # turns coarsening on again.
            self.shards.load(self._coarsening.last_read)
            self._can_coarsen = False
            return False
        if step is None:
            return False
        head = self.head.successor(now_s)
        self.shards.save_coarser(head, step)
        self.saved, self.head = head, replace(head)
        return True

    def build_totals(self) -> bool:
        """Take one step. False if there is none to take now."""
        unsaved = self.head.offset != self.saved.offset or self.head.replaying
        if unsaved or self._stream.protocol or self._expiry_due:
            return False
        return self.shards.totals.build(self._open_from(self.head))

    def checkpoint(self, now_s: float) -> None:
        """Store the changes with the offset."""
        head = self.head.successor(now_s)
        expiring = self._expiry_due or head.first_window_ms > self.saved.first_window_ms
        expired = self._expire(head) if expiring else []
        if self._audit_due:
            self._audit(head)
        self.shards.save(head, expired, self._open_from(head))
        self.saved, self.head = head, replace(head)
        self._expiry_due = len(expired) >= _EXPIRED_AT_ONCE
        if expired and self._dims_vary:
            self._store.forget_unused_dims(self.id.stream, list({key for key, _ in expired}))

    def _open_from(self, head: Head) -> int:
        return self._windows.open_from(head) if self._windows else 0

    def _audit(self, head: Head) -> None:
        """Only after a restore's replay can it be told whether a snapshot was missing."""
        saved = replace(self.saved)
        discount(self._store, self.id, saved, self._store.shard_ids(self.id))
        if (missing := saved.count - saved.removed) > 0:
            _log.error("%s was restored from snapshots that lacked %d values", self.id, missing)
            head.skipped += missing
        # A restore may have taken expired windows off twice, which would hide a later shortfall.
        head.removed = max(0, head.removed + missing)
        head.unaudited = False

    def _expire(self, head: Head) -> list[ShardId]:
        unsaved = self.shards.drop_before(head.first_window_ms)
        head.removed += sum(unsaved.values())
        stored = self._store.expired(self.id, head.first_window_ms, _EXPIRED_AT_ONCE)
        # Unstored shards get tombstones too: before Redis went back, they may have been emitted.
        expired = list(dict.fromkeys([*stored, *unsaved]))
        discount(self._store, self.id, head, expired)
        return expired

    def _count(self, records: Sequence[Record], admission: Admission) -> None:
        admission.limit_dim(self._max_dim, self._stream)
        if self._dims_vary or self.head.replaying or self.shards.has_format_1:
            self.shards.look_up(admission.first_dims())
        for groups in admission.run:
            self.shards.load(self._needs_sketches(groups))
        admission.refuse_shards(self.shards.damaged)
        if self._dims_vary:
            admission.match_dims(self.shards.dims)
        admission.pass_time()
        for groups in admission.run:
            self._count_groups(records, groups, admission)
        rejected = [(records[place], reason) for place, reason in sorted(admission.rejected)]
        for record, reason in rejected:
            self._notices.send_dead_letter(self.id.stream, self.source, record, reason)
        counted = admission.records - len(rejected)
        self._rejections.add(counted, rejected)
        self.head.records += counted
        self.head.dead_letters += len(rejected)

    def _count_groups(
        self, records: Sequence[Record], groups: Groups, admission: Admission
    ) -> None:
        self.head.count += int(groups.lengths.sum())
        if (groups := self._not_covered(records, groups)).shards:
            self._add(records, groups)

    def _not_covered(self, records: Sequence[Record], groups: Groups) -> Groups:
        """Without the records that a restored shard holds already."""
        if not (covered := self.shards.covered):
            return groups
        offsets = offsets_at(records, groups.positions)
        reached = np.repeat([covered.get(shard, 0) for shard in groups.shards], groups.sizes)
        return groups.without(offsets < reached)

    def _add(self, records: Sequence[Record], groups: Groups) -> None:
        self.shards.add(*groups.pieces())

    def _needs_sketches(self, groups: Groups) -> list[ShardId]:
        """The shards that must be in memory before these records can be counted."""
        return []

    def _memory_needed(self, groups: Groups) -> int:
        loads = len(self._needs_sketches(groups))
        # A sketch, a tail of a few times its size, and what scoring keeps beside them.
        each = loads and self.shards.tails.full_bytes(groups.dim) + 3 * self.head.largest_shard
        # The values may be held twice: for their shards, and for a total.
        return 2 * groups.nbytes + self.shards.pending_bytes(groups.shards) + loads * each
