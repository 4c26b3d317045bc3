"""A partition's shards between two checkpoints.

New values for a shard are pending: the checkpoint appends them to its tail, and the sketch is never
touched. A shard that gets too many for that is loaded, and the checkpoint stores its sketch with no
tail. No shard is both pending and changed in the cache.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence

from sketchpipe.app._engine.cache import Loaded, ShardCache
from sketchpipe.app._engine.coarsening import Merge
from sketchpipe.app._engine.tail_policy import LongTails, has_closed
from sketchpipe.app._engine.totals import Totals
from sketchpipe.app._state.folding import read_shards, snapshot_of
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import (
    Addition,
    Changes,
    Folded,
    Stamp,
    Stored,
    open_shard,
    outline,
)
from sketchpipe.app._state.tails import Values, dimension, part, read_tail, writer
from sketchpipe.operators import Sketch
from sketchpipe.operators._accumulator import Accumulator
from sketchpipe.schemas.errors import DamagedError

_log = logging.getLogger("sketchpipe")

_PENDING_OVERHEAD_BYTES = 400
_KNOWN_DIM_BYTES = 250
_PEEK_BYTES = 8 * 2**20


class FencedError(Exception):
    """Someone else has written the partition since it was loaded."""


class Shards:
    def __init__(
        self,
        partition: PartitionId,
        head: Head,
        empty: Sketch,
        store: Store,
        memory: int,
        lengths: dict[ShardId, int],
    ) -> None:
        self.pending: dict[ShardId, Addition] = {}
        self.cache = ShardCache()
        self.tails = LongTails(empty)
        self.tails.update(store.long_tails(partition))
        self.totals = Totals(partition, empty, store, self._check_version)
        self._lengths = lengths
        """The window lengths of new shards, where they are longer than the stream's own."""
        self.damaged: dict[ShardId, str] = {}
        self.dims: dict[ShardId, int] = {}
        """The dimension of each shard that was looked up."""
        self.covered: dict[ShardId, int] = {}
        """The shards that a restore has put ahead of the partition, and up to which offset."""
        self.has_format_1 = store.has_format_1(partition)
        """Whether any shard has format 1. Its sketch is copied when it first gets a tail."""
        self._id, self._saved, self._empty, self._store = partition, head, empty, store
        self._product_bytes = memory // 8
        self._pending_bytes = self._sketch_bytes = 0
        self._urgent: dict[ShardId, int] = {}
        """Pending shards that should be loaded, and about what memory each will take."""

    def __len__(self) -> int:
        return len(self.pending) + len(self.cache)

    @property
    def changed_bytes(self) -> int:
        pending = self._pending_bytes * 3 // 2 + _PENDING_OVERHEAD_BYTES * len(self.pending)
        return pending + self.cache.changed_bytes + self.totals.nbytes(changed=True)

    @property
    def checkpoint_bytes(self) -> int:
        """About how much the next checkpoint writes."""
        each = max(self._sketch_bytes, self._saved.largest_shard) or self.cache.changed_bytes
        sketches = min(each * len(self.cache.changed), self.cache.changed_bytes)
        return self._pending_bytes + sketches

    @property
    def clean_bytes(self) -> int:
        return (
            self.cache.clean_bytes
            + _KNOWN_DIM_BYTES * len(self.dims)
            + self.totals.nbytes(changed=False)
        )

    def pending_bytes(self, ids: Sequence[ShardId]) -> int:
        """The most that adding to these shards takes, besides the values."""
        unknown = sum(shard not in self.dims for shard in ids) if self.has_format_1 else 0
        return _PENDING_OVERHEAD_BYTES * len(ids) + unknown * self._saved.largest_shard

    def evict(self, down_to_bytes: int) -> None:
        if _KNOWN_DIM_BYTES * len(self.dims) > down_to_bytes // 2:
            unsaved = self.pending.keys() | self.cache.changed.keys()
            self.dims = {shard: self.dims[shard] for shard in unsaved & self.dims.keys()}
        if self.totals.nbytes(changed=False) > down_to_bytes // 2:
            self.totals.evict()
        self.cache.evict(down_to_bytes - (self.clean_bytes - self.cache.clean_bytes))

    def look_up(self, proposed: Mapping[ShardId, int]) -> None:
        """Fill in `dims` and `covered`. A new key claims the last dimension proposed for it."""
        known, damaged = self.dims, self.damaged
        if not (wanted := [s for s in proposed if s not in known and s not in damaged]):
            return
        new = []
        for shard, stored in zip(wanted, self._peek(wanted), strict=True):
            if stored is None:
                new.append(shard)
                continue
            try:
                stamp, known[shard] = outline(self._id.name(shard), stored)
            except DamagedError as error:
                self._note_damage(shard, error)
                continue
            if not stored.stamp:
                self._pending_bytes += len(stored.sketch or b"")
            if (covered := self._covered(stamp)) > self._saved.offset:
                self.covered[shard] = covered
        self._check_version()
        # The claim is shared by all partitions, so that a key's shards always merge.
        claims = {shard[0]: proposed[shard] for shard in new}
        if any(claims.values()):
            claims = self._store.claim_dims(self._id.stream, claims)
        known.update({shard: claims[shard[0]] for shard in new})

    def add(
        self, ids: Sequence[ShardId], values: Values, starts: Sequence[int], ends: Sequence[int]
    ) -> None:
        """Each shard gets the values from its start to its end. A shard may be named again."""
        self.totals.add(ids, values, starts, ends)
        dim, write = dimension(values), writer(values)
        full = self.tails.full_bytes(dim)
        full_count = full / (4 * dim) if dim else full
        memory = 3 * full + self.tails.sketch_bytes(dim)
        self._sketch_bytes = max(self._sketch_bytes, self.tails.sketch_bytes(dim))
        pending, changed, busy, grown = self.pending, self.cache.changed, self.cache.busy, 0
        for shard, start, end in zip(ids, starts, ends, strict=True):
            if start == end:
                continue
            if (addition := pending.get(shard)) is None:
                if (changed and shard in changed) or (busy and shard in busy):
                    self.cache.add(shard, [part(values, start, end)], end - start)
                    continue
                addition = pending[shard] = Addition(bytearray(), 0, dim)
            data = addition.data
            grown -= len(data)
            write(data, start, end)
            grown += len(data)
            addition.count += end - start
            if len(data) >= full or addition.count >= full_count:
                self._urgent[shard] = memory
        self._pending_bytes += grown
        if overdue := self.tails.overdue:
            self._urgent |= {shard: memory for shard in ids if shard in overdue}

    def load_urgent(self, most_bytes: int) -> bool:
        """Load shards whose tails are too long, up to about that size. True if more are left."""
        ids = []
        while self._urgent and most_bytes > 0:
            shard, memory = self._urgent.popitem()
            ids.append(shard)
            most_bytes -= memory
        self.load(ids)
        return bool(self._urgent)

    def load(self, ids: Sequence[ShardId]) -> None:
        """Bring all of each shard into the cache, or note that it is damaged."""
        cache, damaged = self.cache, self.damaged
        wanted = [
            s for s in ids if s not in damaged and (not (held := cache.get(s)) or held.behind)
        ]
        for shard, stored in read_shards(self._store, self._id, wanted):
            try:
                self._open(shard, stored)
            except DamagedError as error:
                self._note_damage(shard, error)
        if wanted:
            self._check_version()
        for shard in ids:
            if shard not in damaged and (addition := self.pending.pop(shard, None)):
                self._pending_bytes -= len(addition.data)
                cache.add(shard, read_tail(addition.data, addition.dim), addition.count)
                if len(addition.data) >= self.tails.full_bytes(addition.dim):
                    cache.changed[shard].full_count = addition.count
        self.tails.forget(ids)

    def sketch(self, shard: ShardId) -> Sketch | None:
        """The shard's sketch, with its tail and pending values added. None if it is damaged."""
        self.load([shard])
        return None if shard in self.damaged else self.cache.sketch(shard)

    def drop_before(self, window_ms: int) -> dict[ShardId, int]:
        """Forget earlier windows. Returns the changed ones, with their unstored rows or items."""

        def expired(shard: ShardId) -> bool:
            return has_closed(shard, window_ms)

        self.totals.drop(lambda window: window < window_ms)
        self.cache.drop_clean(expired)
        unsaved = self.cache.drop_changed(expired)
        for shard in list(filter(expired, self.pending)):
            addition = self.pending.pop(shard)
            self._pending_bytes -= len(addition.data)
            unsaved[shard] = addition.count
        self.dims = {shard: dim for shard, dim in self.dims.items() if not expired(shard)}
        self._urgent = {shard: n for shard, n in self._urgent.items() if not expired(shard)}
        return unsaved

    def save(self, head: Head, removed: Sequence[ShardId], open_from_ms: int) -> None:
        """Store all changes with the head. Windows before `open_from_ms` have closed."""
        windowed, dims = open_from_ms > 0, {addition.dim for addition in self.pending.values()}
        least = min((self.tails.worth_folding(dim, windowed) for dim in dims), default=0)
        folded = {shard: self._folded(shard, head) for shard in self.cache.changed}
        for shard in self._lengths.keys() & self.pending.keys():
            self.pending[shard].window_ms = self._lengths[shard]
        self._lengths.clear()
        totals = self.totals.to_store(open_from_ms)
        changes = Changes(folded, self.pending, removed, least, ends_round=False, totals=totals)
        long = self._store.checkpoint(self._id, self._saved.version, head, changes)
        if long is None:
            raise FencedError
        self._saved = head
        self.has_format_1 = self.has_format_1 and self._store.has_format_1(self._id)
        self.tails.forget(removed)
        self.tails.update(long)
        for shard in self.cache.clean.keys() & self.pending.keys():
            self.cache.clean[shard].behind = True
        self.pending, self._pending_bytes = {}, 0
        self.cache.settle()
        if windowed:
            self.cache.drop_clean(lambda shard: has_closed(shard, open_from_ms))
        for shard in removed:
            self.damaged.pop(shard, None)
        if not head.replaying:
            self.covered = {}

    def save_coarser(self, head: Head, step: Merge) -> None:
        """Instead of `save`, when nothing else has changed."""
        stamp, folded = Stamp(head.version, head.offset, head.time_ms), {}
        for shard, sketch in step.merged.items():
            head.largest_shard = max(head.largest_shard, sketch.nbytes)
            snapshot = snapshot_of(
                self._id.name(shard), stamp, head, sketch.to_bytes(), step.length_ms
            )
            folded[shard] = Folded.of(snapshot, sketch)
        changes = Changes(
            folded, removed=step.removed, ends_round=False, merging=True, totals={step.start: None}
        )
        if self._store.checkpoint(self._id, self._saved.version, head, changes) is None:
            raise FencedError
        self._saved = head
        replaced = {*folded, *step.removed}
        self.cache.drop_clean(replaced.__contains__)
        self.tails.forget(replaced)
        for shard in step.removed:
            self.dims.pop(shard, None)
        self.totals.note_merge(step.start, {window for _, window in step.removed})

    def _peek(self, ids: list[ShardId]) -> Iterator[Stored | None]:
        stride = len(ids)
        if self.has_format_1:
            stride = 1 + _PEEK_BYTES // max(self._saved.largest_shard, 1)
        for start in range(0, len(ids), stride):
            yield from self._store.peek(self._id, ids[start : start + stride])

    def _folded(self, shard: ShardId, head: Head) -> Folded:
        loaded = self.cache.changed[shard]
        sketch = loaded.accumulator.sketch()
        head.largest_shard = max(head.largest_shard, sketch.nbytes)
        loaded.window_ms = max(loaded.window_ms, self._lengths.get(shard, 0))
        stamp = Stamp(head.version, max(head.offset, loaded.covered), head.time_ms)
        snapshot = snapshot_of(
            self._id.name(shard), stamp, head, sketch.to_bytes(), loaded.window_ms
        )
        return Folded.of(snapshot, sketch)

    def _open(self, shard: ShardId, stored: Stored | None) -> None:
        name = self._id.name(shard)
        opened = stored and open_shard(name, stored)
        if (loaded := self.cache.get(shard)) is None:
            sketch = (opened and opened.sketch) or self._empty.spawn(name.to_bytes())
            accumulator = Accumulator(sketch, max_bytes=self._product_bytes)
            window_ms = opened.window_ms if opened else 0
            loaded = Loaded(accumulator, self._covered(opened.stamp) if opened else 0, window_ms)
            self.cache.keep(shard, loaded)
        loaded.behind = False
        if opened and opened.tail:
            self.cache.add(shard, opened.tail, 0)

    def _covered(self, stamp: Stamp) -> int:
        return stamp.offset if stamp.version > self._saved.log_since else 0

    def _note_damage(self, shard: ShardId, error: DamagedError) -> None:
        _log.error("%s. Its records go to the dead-letter topic", error)
        self.damaged[shard] = str(error)

    def _check_version(self) -> None:
        # What was read must come from our own checkpoint. The check at the next checkpoint is not
        # enough: a key's dimension stays claimed even if that checkpoint is refused, and by then
        # Redis could have gone back to our version.
        if self._store.version(self._id) != self._saved.version:
            raise FencedError
