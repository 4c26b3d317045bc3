"""Where windows begin and end, once old ones have been merged into longer ones."""

from collections.abc import Iterable

from sketchpipe.app._state.state import Head


def floor(time_ms: int, length_ms: int) -> int:
    return time_ms - time_ms % length_ms


def ceiling(time_ms: int, length_ms: int) -> int:
    return time_ms + -time_ms % length_ms


class Grid:
    """The longest window that any partition may have at each time.

    A range that begins and ends on it cuts no shard in two, and covers the same time in all.
    """

    def __init__(self, window_ms: int, heads: Iterable[Head]) -> None:
        self._window_ms = window_ms
        spans = {
            (length, ceiling(head.first_window_ms, length), reach)
            for head in heads
            for length, _, reach in head.levels
        }
        self._spans = sorted(spans, reverse=True)

    def length_at(self, time_ms: int) -> int:
        lengths = (length for length, first, end in self._spans if first <= time_ms < end)
        return next(lengths, self._window_ms)

    def start(self, time_ms: int) -> int:
        return floor(time_ms, self.length_at(time_ms))

    def end(self, time_ms: int) -> int:
        return self.start(time_ms) + self.length_at(time_ms)
