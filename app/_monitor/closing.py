"""Up to which event time all partitions have been counted: the stream's watermark.

A partition vouches for the latest time that it has counted, so one that lags or is stopped holds
the others' windows open. One that is idle or empty must not. It vouches for the time that the
others had reached at some moment, once it is found read to its end a while after that moment.
"""

from collections.abc import Mapping
from typing import NamedTuple

from sketchpipe.app._state.state import Head, PartitionId, Status

# Time for a producer to get the records of one moment to all partitions.
_IDLE_MS = 5000


class _Mark(NamedTuple):
    own_ms: int
    latest_ms: int
    at_ms: int
    vouched_ms: int


class Watermark:
    """It is not stored: a new owner only has to wait for the idle partitions once more."""

    def __init__(self, window_ms: int) -> None:
        self._idle_ms = min(_IDLE_MS, window_ms // 2)
        self._marks: dict[PartitionId, _Mark] = {}

    def observe(
        self, partitions: Mapping[PartitionId, tuple[Status | None, Head]], now_ms: int
    ) -> int:
        """Each status must have been read before its head."""
        latest_ms = max(head.stream_time_ms for _, head in partitions.values())
        for where, (status, head) in partitions.items():
            own_ms, mark = head.stream_time_ms, self._marks.get(where)
            if mark is None or mark.own_ms != own_ms or mark.latest_ms > latest_ms:
                self._marks[where] = _Mark(own_ms, latest_ms, now_ms, own_ms)
            elif _is_read(status, head, mark.at_ms + self._idle_ms):
                self._marks[where] = _Mark(own_ms, latest_ms, now_ms, mark.latest_ms)
        return min(self._marks[where].vouched_ms for where in partitions)

    def forget(self) -> None:
        self._marks.clear()


def _is_read(status: Status | None, head: Head, as_of_ms: int) -> bool:
    if status is None or status.end is None:
        return False
    return status.checked_ms >= as_of_ms and head.offset >= status.end
