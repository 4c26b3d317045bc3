"""One stream's monitor: it takes closed windows in order, and each window's keys in order.

Rules:
- It only reads the partitions' state, and keeps nothing in memory that a verdict depends on. Each
  step reads the stored position, and its commit fails if somebody else has committed since. So any
  number of monitors may run on one stream, and each window of each key is still judged once.
- A step is dropped if its window expired or was coarsened while it was read.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from sketchpipe.app._monitor.judging import Judging
from sketchpipe.app._monitor.ports import Overview, Update
from sketchpipe.app._monitor.state import Position
from sketchpipe.app._monitor.watermark import Watermark
from sketchpipe.app._monitor.writer import BATCH_SIZE, MonitorWriter
from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.grid import Grid
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import Stored
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.alerts import monitor_of
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.snapshots import ShardName

_log = logging.getLogger("sketchpipe")
MAX_UNSENT = 10_000
# A step takes few keys at first, and then more while what it reads stays below _STEP_BYTES.
_INITIAL_KEYS, _MAX_KEYS = 8, 256
_STEP_BYTES = 8 * 2**20

_Heads = Mapping[PartitionId, Head]


class Gauges(NamedTuple):
    firing: int = 0
    unsent: int = 0
    delay_s: float = 0.0
    """How far the stream's time is past the moment at which the next window was due."""
    missed_s: float = 0.0


class Monitor:
    """One thread calls `step`. Others may read `gauges`."""

    def __init__(
        self,
        stream: StreamConfig,
        shards: Store,
        writer: MonitorWriter,
        partitions: Callable[[], int],
        clock: Callable[[], float],
    ) -> None:
        """`partitions` gives the topic's number of partitions. The store may not know them all."""
        self.gauges = Gauges()
        self.writer = writer
        self._stream, self._settings = stream, monitor_of(stream)
        self._window_ms = stream.window_ms or 1
        self._shards, self._partitions, self._clock = shards, partitions, clock
        self._watermark = Watermark(self._window_ms)
        self._keys_per_step = _INITIAL_KEYS

    def step(self) -> bool:
        """Judge some keys. False if there is nothing to do now."""
        overview = self.writer.store.overview()
        if (position := self.writer.position(overview)) is None:
            _log.warning("the monitor of %s is damaged, and begins again", self._stream.name)
            self.writer.clear()
            return True
        self.gauges = self.gauges._replace(
            firing=overview.firing, unsent=overview.unsent, missed_s=position.missed_ms / 1000
        )
        ids = [PartitionId(self._stream.name, number) for number in range(self._partitions())]
        statuses = list(map(self._shards.status, ids))
        if not (heads := self._heads(ids)):
            self._watermark.reset()
            return False
        seen = {where: (status, heads[where]) for where, status in zip(ids, statuses, strict=True)}
        closed_ms = self._watermark.observe(seen, int(self._clock() * 1e3))
        grid = Grid(self._window_ms, heads.values())
        if (resumed_ms := _skip_to(position, heads, grid)) is not None:
            self._skip(overview, position, resumed_ms)
            return True
        window = position.window or self._next_window(position, heads, grid)
        latest_ms = max(head.stream_time_ms for head in heads.values())
        due_ms = window[1] + self._settings.delay_ms if window else latest_ms
        self.gauges = self.gauges._replace(delay_s=max(0, latest_ms - due_ms) / 1000)
        if not window or overview.unsent >= MAX_UNSENT:
            return False
        if closed_ms < due_ms and not position.window:
            return False
        silent_ms = window[0] - self._settings.baseline_ms
        if not position.window and (silent := self.writer.store.silent(silent_ms, BATCH_SIZE)):
            update = self.writer.removal(silent, window[0], "silent")
            self.writer.commit(overview, position, update)
        else:
            self._judge(overview, position, window, heads)
        return True

    def _heads(self, ids: list[PartitionId]) -> _Heads:
        """Empty unless every partition has a checkpoint, and none is being rebuilt."""
        heads = {}
        for where in ids:
            head = self._shards.head(where)
            if head is None or head.busy or head.replaying:
                return {}
            heads[where] = head
        return heads

    def _next_window(self, position: Position, heads: _Heads, grid: Grid) -> tuple[int, int] | None:
        """The start and end of the first unjudged window that has records, closed or not."""
        since_ms = max(position.judged_ms, _kept_from(heads, grid))
        firsts = [w.start or 0 for p in heads for w in self._shards.windows(p, since_ms, None, 1)]
        return (grid.start(min(firsts)), grid.end(min(firsts))) if firsts else None

    def _skip(self, overview: Overview, position: Position, resumed_ms: int) -> None:
        since_ms = position.window[0] if position.window else position.judged_ms
        skipped = replace(
            position.done_until(resumed_ms), missed_ms=position.missed_ms + resumed_ms - since_ms
        )
        if self.writer.commit(overview, skipped, Update()):
            _log.warning(
                "the monitor of %s goes on at %s: what came from %s on has expired or is coarsened",
                *(self._stream.name, iso_time(resumed_ms), iso_time(since_ms)),
            )

    def _judge(
        self, overview: Overview, position: Position, window: tuple[int, int], heads: _Heads
    ) -> None:
        listed, ends = {}, []
        for where in heads:
            listed[where], end = self._shards.scan(
                where, window, position.after, self._keys_per_step
            )
            ends += [] if end is None else [end]
        # Each partition lists only its next few keys. Stop where the first unfinished list ends,
        # since a later key may have a shard in that partition which is not listed.
        last = min(ends, default=None)
        keys = sorted({k for ids in listed.values() for k, _ in ids if last is None or k <= last})
        if len(keys) > self._keys_per_step:
            keys = keys[: self._keys_per_step]
            last = keys[-1]
        judging = Judging(self._stream, self.writer, window, position.resets)
        taken = judging.run(keys, self._read(listed, set(keys)))
        fitting = _STEP_BYTES * len(keys) // (judging.nbytes or 1)
        if taken is not None:
            last, fitting = taken, min(fitting, keys.index(taken) + 1)
        self._keys_per_step = max(1, min(fitting, 2 * self._keys_per_step, _MAX_KEYS))
        # Commit only if the window's shards were left alone while they were read.
        if _window_state(self._heads(list(heads)), window) == _window_state(heads, window):
            unfinished = replace(position, window=window, after=last)
            following = position.done_until(window[1]) if last is None else unfinished
            self.writer.commit(overview, following, judging.update)

    def _read(
        self, listed: Mapping[PartitionId, list[ShardId]], keys: set[str]
    ) -> Iterator[tuple[ShardName, Stored]]:
        for where, ids in listed.items():
            wanted = [shard for shard in ids if shard[0] in keys]
            for shard, stored in read_shards(self._shards, where, wanted):
                if stored is not None:
                    yield where.name(shard), stored


def _kept_from(heads: _Heads, grid: Grid) -> int:
    """The start of the first window that no partition has dropped, or 0 if none has dropped any."""
    first_ms = max(head.whole_from_ms for head in heads.values())
    return first_ms and grid.end(first_ms - 1)


def _skip_to(position: Position, heads: _Heads, grid: Grid) -> int | None:
    """The time to skip to, or None if the next window can be judged.

    It cannot if it has expired, or if `coarsen` has merged it with records that were judged.
    """
    if not (next_ms := position.window[0] if position.window else position.judged_ms):
        return None
    if (kept_ms := _kept_from(heads, grid)) > next_ms:
        return kept_ms
    start_ms, end_ms = grid.start(next_ms), grid.end(next_ms)
    if position.window and end_ms - start_ms > position.window[1] - next_ms:
        return end_ms
    return end_ms if start_ms < next_ms else None


def _window_state(heads: _Heads, window: tuple[int, int]) -> list[object]:
    """A value that changes whenever the window's shards may have expired or been coarsened."""
    start, end = window
    return [
        (
            head.whole_from_ms > start,
            [
                (length, None if done >= end else head.merges)
                for length, done, reach in head.levels
                if reach > start
            ],
        )
        for head in heads.values()
    ]
