"""Up to which event time all partitions have been counted: the stream's watermark.

The stream's watermark is the lowest of its partitions'. A partition's watermark is normally the
latest event time that it has counted, so one that lags or is stopped keeps windows open.

An idle or empty partition must not keep them open. So we note the latest event time of the whole
stream, and wait a little. If the partition has still been read to its end and its own time has
not moved, the noted time becomes its watermark.
"""

from collections.abc import Mapping
from typing import NamedTuple

from sketchpipe.app._state.state import Head, PartitionId, Status

# Time for a producer to get the records of one moment to all partitions.
_IDLE_MS = 5000


class _Observation(NamedTuple):
    partition_time_ms: int
    latest_ms: int
    """The latest event time in any partition."""
    observed_ms: int
    """By the clock, unlike the others."""
    watermark_ms: int


class Watermark:
    """Kept in memory only. A worker that takes over just waits for the idle partitions again."""

    def __init__(self, window_ms: int) -> None:
        self._idle_ms = min(_IDLE_MS, window_ms // 2)
        self._last: dict[PartitionId, _Observation] = {}

    def observe(
        self, partitions: Mapping[PartitionId, tuple[Status | None, Head]], now_ms: int
    ) -> int:
        """Returns the stream's watermark. Each status must have been read before its head."""
        latest_ms = max(head.stream_time_ms for _, head in partitions.values())
        for where, (status, head) in partitions.items():
            own_ms, last = head.stream_time_ms, self._last.get(where)
            if last is None or last.partition_time_ms != own_ms or last.latest_ms > latest_ms:
                self._last[where] = _Observation(own_ms, latest_ms, now_ms, own_ms)
            elif _is_read_to_end(status, head, last.observed_ms + self._idle_ms):
                self._last[where] = _Observation(own_ms, latest_ms, now_ms, last.latest_ms)
        return min(self._last[where].watermark_ms for where in partitions)

    def reset(self) -> None:
        self._last.clear()


def _is_read_to_end(status: Status | None, head: Head, as_of_ms: int) -> bool:
    if status is None or status.end is None:
        return False
    return status.checked_ms >= as_of_ms and head.offset >= status.end
