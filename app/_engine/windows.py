"""Tumbling windows of event time: which one a record belongs to, and when it expires.

A partition's time is the latest that it has counted, in offset order, so what is late depends
neither on how records were batched nor on how far the other partitions have come. A record is late
only if its whole window has expired, so a window that is kept is never partial.
"""

from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from sketchpipe.app._state.ports import Record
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
        head.first_window_ms = self._first_window(head.first_window_ms, head.stream_time_ms)

    def place(
        self, records: list[Record], head: Head, now_ms: int
    ) -> tuple[dict[int, list[Record]], list[tuple[Record, str]]]:
        """The records by window, and those that have none, with the reason."""
        placed: dict[int, list[Record]] = defaultdict(list)
        refused = []
        length, first, last = self._length_ms, head.first_window_ms, now_ms + self._future_ms
        for record in records:
            at = record.timestamp
            if at is not None and first <= at <= last:
                placed[at - at % length].append(record)
            elif record.value is None:
                placed[first].append(record)  # A tombstone, whatever its time.
            else:
                refused.append((record, self.reason(at, first)))
        return placed, refused

    def pass_time(
        self, records: list[Record], windows: Iterable[int], head: Head, now_ms: int
    ) -> dict[int, int]:
        """Advance by records that count. Returns the offset at which each of `windows` expired."""

        def time_of(record: Record) -> int:
            return min(record.timestamp or 0, now_ms)  # A fast clock must not expire the rest.

        self.advance(head, time_of(max(records, key=attrgetter("timestamp"))))
        expiring = sorted({window for window in windows if window < head.first_window_ms})
        expired_at: dict[int, int] = {}
        for record in sorted(records, key=attrgetter("offset")) if expiring else ():
            while expiring and expiring[0] < self._first_window(0, time_of(record)):
                expired_at[expiring.pop(0)] = record.offset
        return expired_at

    def _first_window(self, so_far_ms: int, time_ms: int) -> int:
        if self._retention_ms is None:
            return so_far_ms
        cutoff = time_ms - self._retention_ms
        return max(so_far_ms, cutoff - cutoff % self._length_ms)

    def reason(self, at: int | None, first_ms: int) -> str:
        if at is None or at < 0:
            return "the record has no timestamp: set time_field"
        if at < first_ms:
            return (
                f"too late: its {self._source} is {iso_time(at)}, and `retention` keeps windows "
                f"from {iso_time(first_ms)} on"
            )
        return f"too far in the future: its {self._source} is {iso_time(at)}, past `max_future`"
