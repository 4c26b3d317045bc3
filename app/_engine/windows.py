"""Tumbling windows of event time: which records have one, and when it closes and expires.

A partition's time is the latest that it has counted, in offset order, so what is late depends
neither on how records were batched nor on how far the other partitions have come. A record is late
only if its whole window has expired, so a window that is kept is never partial.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._state.state import Head
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.config import StreamConfig


class Windows:
    def __init__(self, stream: StreamConfig, length_ms: int) -> None:
        self._length_ms = length_ms
        self._retention_ms = None if stream.retention is None else round(stream.retention * 1000)
        self._future_ms = round(stream.max_future * 1000)
        self._source = "time_field" if stream.time_field else "timestamp"

    def advance(self, head: Head, time_ms: int) -> None:
        head.stream_time_ms = max(head.stream_time_ms, time_ms)
        head.first_window_ms = max(head.first_window_ms, self._first_window(head.stream_time_ms))

    def open_from(self, head: Head) -> int:
        """Windows that start before this have closed, and get only late records."""
        return head.stream_time_ms - head.stream_time_ms % self._length_ms

    def have_window(self, times_ms: Integers, head: Head, now_ms: int) -> NDArray[np.bool_]:
        return (times_ms >= head.first_window_ms) & (times_ms <= now_ms + self._future_ms)

    def pass_time(self, run: list[Groups], head: Head, now_ms: int) -> list[NDArray[np.bool_]]:
        """Advance by records that count. Marks those that came after their window had expired."""
        times = [groups.times_ms for groups in run]
        # A fast clock must not expire the rest.
        self.advance(head, min(max(int(each.max()) for each in times), now_ms))
        if min(each.min() for each in times) >= head.first_window_ms:
            return [np.zeros(len(each), bool) for each in times]
        positions = [groups.positions for groups in run]
        latest = np.zeros(max(each.max() for each in positions) + 1, np.int64)
        latest[np.concatenate(positions)] = np.minimum(np.concatenate(times), now_ms)
        first_kept = self._first_window(np.maximum.accumulate(latest))
        return [at < first_kept[place] for at, place in zip(times, positions, strict=True)]

    def _first_window(self, time_ms: Any) -> Any:
        if self._retention_ms is None:
            return time_ms * 0
        cutoff = time_ms - self._retention_ms
        return cutoff - cutoff % self._length_ms

    def reason(self, at: int, head: Head) -> str:
        if at < 0:
            return "the record has no timestamp: set time_field"
        if at < head.first_window_ms:
            return (
                f"too late: its {self._source} is {iso_time(at)}, and `retention` keeps windows "
                f"from {iso_time(head.first_window_ms)} on"
            )
        return f"too far in the future: its {self._source} is {iso_time(at)}, past `max_future`"
