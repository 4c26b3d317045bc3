"""One stream's monitor: it takes closed windows in order, and each window's keys in order.

Rules:
- It only reads the partitions' state, and keeps nothing in memory that a verdict depends on. Each
  step reads its position, and commits unless somebody else has. So any number of monitors may run
  on one stream, and each window of each key is still judged once.
- A step is dropped if its window expired or was coarsened while it was read.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from sketchpipe.app._monitor.closing import Watermark
from sketchpipe.app._monitor.judging import Judging
from sketchpipe.app._monitor.ledger import AT_ONCE, Ledger
from sketchpipe.app._monitor.ports import Overview, Update
from sketchpipe.app._monitor.state import Position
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
_FIRST_KEYS, _MOST_KEYS = 8, 256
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
        ledger: Ledger,
        partitions: Callable[[], int],
        clock: Callable[[], float],
    ) -> None:
        """`partitions` counts the topic's, since the store knows only those that were loaded."""
        self.gauges = Gauges()
        self.ledger = ledger
        self._stream, self._settings = stream, monitor_of(stream)
        self._window_ms = stream.window_ms or 1
        self._shards, self._partitions, self._clock = shards, partitions, clock
        self._watermark = Watermark(self._window_ms)
        self._keys_at_once = _FIRST_KEYS

    def step(self) -> bool:
        """Judge some keys. False if there is nothing to do now."""
        overview = self.ledger.store.overview()
        if (position := self.ledger.position(overview)) is None:
            _log.warning("the monitor of %s is damaged, and begins again", self._stream.name)
            self.ledger.clear()
            return True
        self.gauges = self.gauges._replace(
            firing=overview.firing, unsent=overview.unsent, missed_s=position.missed_ms / 1000
        )
        ids = [PartitionId(self._stream.name, number) for number in range(self._partitions())]
        statuses = list(map(self._shards.status, ids))
        if not (heads := self._heads(ids)):
            self._watermark.forget()
            return False
        seen = {where: (status, heads[where]) for where, status in zip(ids, statuses, strict=True)}
        closed_ms = self._watermark.observe(seen, int(self._clock() * 1e3))
        grid = Grid(self._window_ms, heads.values())
        if (resumed_ms := _first_whole(position, heads, grid)) is not None:
            return self._skip(overview, position, resumed_ms)
        window = position.window or self._next_window(position, heads, grid)
        latest_ms = max(head.stream_time_ms for head in heads.values())
        due_ms = window[1] + self._settings.delay_ms if window else latest_ms
        self.gauges = self.gauges._replace(delay_s=max(0, latest_ms - due_ms) / 1000)
        if not window or overview.unsent >= MAX_UNSENT:
            return False
        if closed_ms < due_ms and not position.window:
            return False
        silent_ms = window[0] - self._settings.baseline_ms
        if not position.window and (silent := self.ledger.store.silent(silent_ms, AT_ONCE)):
            update = self.ledger.forgetting(silent, window[0], "silent")
            self.ledger.commit(overview, position, update)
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
        """The first that has records, closed or not."""
        since_ms = max(position.judged_ms, _kept_from(heads, grid))
        firsts = [w.start or 0 for p in heads for w in self._shards.windows(p, since_ms, None, 1)]
        return (grid.start(min(firsts)), grid.end(min(firsts))) if firsts else None

    def _skip(self, overview: Overview, position: Position, resumed_ms: int) -> bool:
        since_ms = position.window[0] if position.window else position.judged_ms
        passed = replace(
            position.past(resumed_ms), missed_ms=position.missed_ms + resumed_ms - since_ms
        )
        if self.ledger.commit(overview, passed, Update()):
            _log.warning(
                "the monitor of %s goes on at %s: what came from %s on has expired or is coarsened",
                *(self._stream.name, iso_time(resumed_ms), iso_time(since_ms)),
            )
        return True

    def _judge(
        self, overview: Overview, position: Position, window: tuple[int, int], heads: _Heads
    ) -> None:
        listed, ends = {}, []
        for where in heads:
            listed[where], end = self._shards.scan(
                where, window, position.after, self._keys_at_once
            )
            ends += [] if end is None else [end]
        # Past the end of a list that was cut, a key may have shards that are not listed.
        last = min(ends, default=None)
        keys = sorted({k for ids in listed.values() for k, _ in ids if last is None or k <= last})
        if len(keys) > self._keys_at_once:
            keys = keys[: self._keys_at_once]
            last = keys[-1]
        judging = Judging(self._stream, self.ledger, window, position.resets)
        taken = judging.run(keys, self._read(listed, set(keys)))
        fitting = _STEP_BYTES * len(keys) // (judging.nbytes or 1)
        if taken is not None:
            last, fitting = taken, min(fitting, keys.index(taken) + 1)
        self._keys_at_once = max(1, min(fitting, 2 * self._keys_at_once, _MOST_KEYS))
        if _layout(self._heads(list(heads)), window) == _layout(heads, window):
            going_on = replace(position, window=window, after=last)
            following = position.past(window[1]) if last is None else going_on
            self.ledger.commit(overview, following, judging.update)

    def _read(
        self, listed: Mapping[PartitionId, list[ShardId]], keys: set[str]
    ) -> Iterator[tuple[ShardName, Stored]]:
        for where, ids in listed.items():
            wanted = [shard for shard in ids if shard[0] in keys]
            for shard, stored in read_shards(self._shards, where, wanted):
                if stored is not None:
                    yield where.name(shard), stored


def _kept_from(heads: _Heads, grid: Grid) -> int:
    """A window that one partition has dropped would be partial."""
    first_ms = max(head.whole_from_ms for head in heads.values())
    return first_ms and grid.end(first_ms - 1)


def _first_whole(position: Position, heads: _Heads, grid: Grid) -> int | None:
    """Where to go on, if what is next has expired, or was merged with what has been judged."""
    if not (next_ms := position.window[0] if position.window else position.judged_ms):
        return None
    if (kept_ms := _kept_from(heads, grid)) > next_ms:
        return kept_ms
    now = grid.start(next_ms), grid.end(next_ms)
    if position.window and now[1] - now[0] > position.window[1] - next_ms:
        return now[1]
    return now[1] if now[0] < next_ms else None


def _layout(heads: _Heads, window: tuple[int, int]) -> list[object]:
    """It differs if the window's shards may have been removed, or merged into others."""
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
