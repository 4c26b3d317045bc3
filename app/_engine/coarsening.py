"""Merging old windows into longer ones, and sending late records to the window that covers them.

A long window has the same start as the first short one in it. One checkpoint replaces a key's short
windows with the long one, so each record is in exactly one shard at all times. A window with many
keys takes many steps, and a restore may bring some keys further than others. So between a level's
`done_ms` and its `reach_ms`, only a key's own shards tell which window it has.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sketchpipe.app._intake.columns import Columns, Integers
from sketchpipe.app._state.folding import merge_shards, read_shards
from sketchpipe.app._state.grid import ceiling, floor
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import Opened, open_shard
from sketchpipe.operators import Sketch
from sketchpipe.schemas.config import StreamConfig

_STEP_SHARDS = 2000
_STEP_BYTES = 16 * 2**20


class Merge(NamedTuple):
    start: int
    length_ms: int
    merged: dict[ShardId, Sketch]
    removed: list[ShardId]


class _Pass:
    """How far the merging of one long window has come through its keys."""

    def __init__(self, start: int, length_ms: int) -> None:
        self.start, self.length_ms = start, length_ms
        self.after: str | None = None

    def has_done(self, key: str, start: int, length_ms: int) -> bool:
        same = (start, length_ms) == (self.start, self.length_ms)
        return same and self.after is not None and key <= self.after


class Coarsening:
    def __init__(self, stream: StreamConfig, partition: PartitionId, store: Store) -> None:
        self.lengths: dict[ShardId, int] = {}
        """The lengths of the long windows that got records since the last checkpoint."""
        self._id, self._store, self._new_sketch = partition, store, stream.new_sketch
        self._window_ms = stream.window_ms or 0
        self._ages = lasting_levels(stream)
        self._pass: _Pass | None = None
        self._read_bytes = 0
        self.last_read: list[ShardId] = []
        """After a DamagedError, the shard at fault."""
        # An entry of format 1 holds its whole sketch.
        self._peek_stride = 32 if store.has_format_1(partition) else _STEP_SHARDS

    def windows(self, columns: Columns, records: Integers, head: Head) -> Integers:
        """The start of the window that takes each of these records."""
        assert columns.times_ms is not None
        times = columns.times_ms[records]
        starts = times - times % self._window_ms
        if not head.levels or times.min() >= max(level.reach_ms for level in head.levels):
            return starts
        placed = np.zeros(len(times), bool)
        for length, done, reach in head.levels:
            longer = times - times % length
            maybe = np.flatnonzero(~placed & (times < reach) & (longer >= head.first_window_ms))
            keys = map(columns.keys.__getitem__, columns.key_numbers[records[maybe]].tolist())
            shards: list[ShardId] = list(zip(keys, longer[maybe].tolist(), strict=True))
            long = self._long_ones(set(shards), length, done)
            self.lengths |= dict.fromkeys(long, length)
            chosen = maybe[np.array([shard in long for shard in shards], bool)]
            starts[chosen], placed[chosen] = longer[chosen], True
        return starts

    def step(self, head: Head) -> Merge | None:
        """Merge the windows of some keys. All values must be checkpointed first.

        It advances `head.levels`, which the caller must store.
        """
        if self._pass and self._pass.start < head.first_window_ms:
            self._pass = None
        self._pass = current = self._pass or self._next_pass(head)
        if current is None or self._store.coarsening_paused(self._id.stream):
            return None
        start, length = current.start, current.length_ms
        ids, after = self._store.scan(
            self._id, (start, start + length), current.after, _STEP_SHARDS
        )
        step, self._read_bytes = Merge(start, length, {}, []), 0
        short = [shard for shard, now in self._lengths_of(ids) if now is not None and now < length]
        for key, shards in groupby(self._open(short), lambda shard: shard.name.key):
            step.merged[key, start] = merge_shards(shards, self._new_sketch)
            if self._read_bytes >= _STEP_BYTES:
                after = key
                break
        step.removed.extend(s for s in short if s[1] != start and (s[0], start) in step.merged)
        current.after = after
        head.merges += 1
        head.raise_level(length, start + length if after is None else start, start + length)
        if after is None:
            self._pass = None
        return step

    def _next_pass(self, head: Head) -> _Pass | None:
        for age, length in reversed(self._ages):
            done = max((level.done_ms for level in head.levels if level[0] == length), default=0)
            since = max(done, ceiling(head.first_window_ms, length))
            if since < (due := floor(head.stream_time_ms - age, length)):
                for window in self._store.windows(self._id, since, due, 1):
                    return _Pass(floor(window.start or 0, length), length)
                if done:
                    head.raise_level(length, due)
        return None

    def _long_ones(self, shards: set[ShardId], length: int, done_ms: int) -> set[ShardId]:
        current = self._pass
        known = {
            (key, start)
            for key, start in shards
            if (start or 0) < done_ms or (current and current.has_done(key, start or 0, length))
        }
        unknown = self._lengths_of(sorted(shards - known))
        return known | {shard for shard, now in unknown if now is not None and now >= length}

    def _lengths_of(self, ids: list[ShardId]) -> Iterator[tuple[ShardId, int | None]]:
        """None for a shard that is not stored."""
        for first in range(0, len(ids), self._peek_stride):
            some = ids[first : first + self._peek_stride]
            for shard, stored in zip(some, self._store.peek(self._id, some), strict=True):
                yield shard, None if stored is None else stored.window_ms

    def _open(self, ids: list[ShardId]) -> Iterator[Opened]:
        for shard, stored in read_shards(self._store, self._id, ids):
            if stored is not None:
                self._read_bytes += len(stored.sketch or b"") + len(stored.tail)
                self.last_read = [shard]
                yield open_shard(self._id.name(shard), stored)


def lasting_levels(stream: StreamConfig) -> list[tuple[int, int]]:
    """The ages and lengths of `coarsen` that windows reach before they expire."""
    retention_ms = stream.retention and stream.retention * 1000
    return [level for level in stream.coarsen_ms if not retention_ms or level[0] < retention_ms]
