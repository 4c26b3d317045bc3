"""Tumbling windows of event time: which records have one, and when it closes and expires.

A partition's time is the latest that it has counted, in offset order, so what is late depends
neither on how records were batched nor on how far the other partitions have come. A record is late
only if its whole window has expired, so a window that is kept is never partial.

A time that is more than `retention` and `max_future` ahead of the partition's would expire
everything. It is believed only once several records in a row have such times.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._engine.coarsening import lasting_levels
from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._state.state import Head
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.config import StreamConfig

_LEAPS_TO_BELIEVE, _LEAPS_TO_BEGIN = 5, 2


class Windows:
    def __init__(self, stream: StreamConfig, length_ms: int) -> None:
        self._length_ms = length_ms
        self._retention_ms = None if stream.retention is None else round(stream.retention * 1000)
        self._future_ms = round(stream.max_future * 1000)
        ages = [age for age, _ in stream.coarsen_ms[:1]] + [self._retention_ms]
        least = min(filter(None, ages), default=None)
        self._leap_ms = least and max(least, self._future_ms)
        self._longest_ms = max([length_ms, *(length for _, length in lasting_levels(stream))])
        self._source = "time_field" if stream.time_field else "timestamp"

    def advance(self, head: Head, time_ms: int) -> None:
        head.stream_time_ms = max(head.stream_time_ms, time_ms)
        head.first_window_ms = max(
            head.first_window_ms, self._first_window(head.stream_time_ms, head)
        )

    def open_from(self, head: Head) -> int:
        """Windows that start before this have closed, and get only late records."""
        return head.stream_time_ms - head.stream_time_ms % self._length_ms

    def have_window(self, times_ms: Integers, head: Head, now_ms: int) -> NDArray[np.bool_]:
        return (times_ms >= head.first_window_ms) & (times_ms <= now_ms + self._future_ms)

    def pass_time(self, run: list[Groups], head: Head, now_ms: int) -> list[NDArray[np.bool_]]:
        """Advance by records that count. Marks those that came after their window had expired."""
        times = [groups.times_ms for groups in run]
        # Capped at the present, so that a producer's fast clock cannot expire other records.
        latest = min(max(int(each.max()) for each in times), now_ms)
        earliest = min(int(each.min()) for each in times)
        no_leap = self._leap_ms is None or latest - head.stream_time_ms <= self._leap_ms
        if no_leap and earliest >= max(head.first_window_ms, self._first_window(latest, head)):
            self.advance(head, latest)
            head.leaps_ms = ()
            return [np.zeros(len(each), bool) for each in times]
        order = np.argsort(np.concatenate([groups.positions for groups in run]))
        in_order = np.concatenate(times)[order]
        late = np.empty(len(order), bool)
        late[order] = self._pass_in_order(in_order, head, now_ms)
        return np.split(late, np.cumsum([len(each) for each in times[:-1]], dtype=int))

    def _pass_in_order(self, times: Integers, head: Head, now_ms: int) -> NDArray[np.bool_]:
        capped = np.minimum(times, now_ms)
        clock = np.maximum.accumulate(np.append(head.stream_time_ms, capped))
        if self._leap_ms is None or np.diff(clock).max() <= self._leap_ms:
            late = times < np.maximum(self._first_window(clock[1:], head), head.first_window_ms)
            self.advance(head, int(clock[-1]))
            head.leaps_ms = head.leaps_ms if late.all() else ()
            return np.asarray(late)
        late = np.zeros(len(times), bool)
        for place, (at, capped_at) in enumerate(zip(times.tolist(), capped.tolist(), strict=True)):
            if at < head.first_window_ms:
                late[place] = True
            elif capped_at - head.stream_time_ms > self._leap_ms:
                self._note_leap(head, capped_at, self._leap_ms)
                late[place] = at < head.first_window_ms
            else:
                head.leaps_ms = ()
                if capped_at > head.stream_time_ms:
                    self.advance(head, capped_at)
        return late

    def _note_leap(self, head: Head, time_ms: int, leap_ms: int) -> None:
        head.leaps_ms = leaps = (*head.leaps_ms, time_ms)
        if len(leaps) >= (_LEAPS_TO_BELIEVE if head.stream_time_ms else _LEAPS_TO_BEGIN):
            self.advance(head, max(at for at in leaps if at <= min(leaps) + leap_ms))
            head.leaps_ms = tuple(at for at in leaps if at - head.stream_time_ms > leap_ms)

    def _first_window(self, time_ms: Any, head: Head) -> Any:
        if self._retention_ms is None:
            return time_ms * 0
        cutoff = time_ms - self._retention_ms
        # A long window expires whole.
        longest = max(self._longest_ms, head.levels[0].length_ms if head.levels else 0)
        return cutoff - cutoff % longest

    def reason(self, at: int, head: Head) -> str:
        if at < 0:
            return "the record has no timestamp: set time_field"
        if at < head.first_window_ms:
            return (
                f"too late: its {self._source} is {iso_time(at)}, and `retention` keeps windows "
                f"from {iso_time(head.first_window_ms)} on"
            )
        return f"too far in the future: its {self._source} is {iso_time(at)}, past `max_future`"
