"""Sorting one call's rows or items by key and window. No I/O.

A Kafka record has one key and one time, so rows can share a record only if they share a shard.
Earlier windows go first, so that no row of a call makes another one late.
"""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app.client import _columns
from sketchpipe.app.client._checks import Text, check_key, check_timestamp
from sketchpipe.schemas.config import Limits

Keys = Text | Iterable[Text]
"""One key for all, or one for each row or item."""
Times = float | datetime | Iterable[float] | Iterable[datetime]
"""One time for all, or one for each row or item."""

_MIN_PART = 4096
"""It does not pay to sort or gather fewer rows than this on their own."""


class Groups(NamedTuple):
    """Runs of rows or items, each with one key and one time."""

    order: NDArray[np.intp] | None
    """The input's positions, run after run. None if the input is a single run."""
    ends: list[int]
    keys: list[bytes | None]
    times_ms: list[int]
    """Each run's latest time, but not past now unless all its times are. 0 means now."""
    window_starts: Sequence[int] = ()
    """The index of each window's first run."""

    def runs(self) -> Iterator[tuple[int, int, bytes | None, int]]:
        """Each run's start, end, key and time."""
        return zip([0, *self.ends], self.ends, self.keys, self.times_ms, strict=False)

    def parts(self) -> Iterator[tuple[slice, "Groups"]]:
        """Consecutive runs, with the slice of the input that holds them and their places in it.

        Input is mostly in order of time, so a window's rows lie close together. Once read in
        order, such a slice is in the processor's cache, where gathering costs much less.
        """
        if self.order is None or len(self.order) < 2 * _MIN_PART or len(self.window_starts) < 2:
            yield slice(None), self
            return
        offsets = np.array([0, *self.ends])
        cuts = np.array(self.window_starts)
        cuts = cuts[np.diff(offsets[cuts] // _MIN_PART, prepend=-1) > 0]
        lows = np.minimum.reduceat(self.order, offsets[cuts])
        highs = np.maximum.reduceat(self.order, offsets[cuts]) + 1
        if (highs - lows).sum() > 2 * len(self.order):  # The slices overlap too much.
            yield slice(None), self
            return
        for low, high, (first, last) in zip(
            lows, highs, pairwise([*cuts, len(self.ends)]), strict=True
        ):
            order = self.order[offsets[first] : offsets[last]] - low
            ends = (offsets[first + 1 : last + 1] - offsets[first]).tolist()
            part = Groups(order, ends, self.keys[first:last], self.times_ms[first:last])
            yield slice(low, high), part

    @property
    def longest_key(self) -> bytes:
        return max(filter(None, self.keys), key=len, default=b"")


def group(
    count: int, key: Keys | None, timestamp: Times | None, window_ms: int | None, limits: Limits
) -> Groups:
    """Checks every key and time. Within a run, rows keep their order."""
    given_key: Any = key
    given_time: Any = timestamp
    numbers = times = None
    if _is_many(key):
        numbers, keys = _columns.numbered_keys(key, count, limits)
    else:
        keys = [check_key(given_key, limits)]
    if _is_many(timestamp):
        times, time_ms = _columns.times_ms(timestamp, count), 0
    else:
        time_ms = check_timestamp(given_time)
    if not count:
        return Groups(None, [], [], [])
    if numbers is None and times is None:
        return Groups(None, [count], keys, [time_ms])
    # The worker may have windows even if the client's settings have none. So in that case only
    # equal times share a record.
    windows = None if times is None else _narrow(times // (window_ms or 1))
    columns = [_narrow(numbers)] if numbers is not None else []
    columns += [] if windows is None else [windows]
    in_order = times is not None and bool((times[1:] >= times[:-1]).all())
    order = _sort_windows(*columns) if in_order and len(columns) == 2 else np.lexsort(columns)
    starts = _run_starts([column.take(order) for column in columns])
    ends, firsts = np.append(starts[1:], count), order[starts]
    keys = keys * len(starts) if numbers is None else [keys[n] for n in numbers[firsts].tolist()]
    if times is None or windows is None:
        return Groups(order, ends.tolist(), keys, [time_ms] * len(starts))
    if in_order:
        earliest, latest = times[firsts], times[order[ends - 1]]
    else:
        times = times.take(order)
        earliest, latest = np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)
    # A single time in the future must not put the whole record past `max_future`.
    times_ms = np.clip(time.time_ns() // 10**6, earliest, latest).tolist()
    return Groups(order, ends.tolist(), keys, times_ms, _run_starts([windows[firsts]]).tolist())


def _sort_windows(numbers: NDArray[Any], windows: NDArray[Any]) -> NDArray[np.intp]:
    """The same as `lexsort`, for windows that are in order. Each is sorted within the cache."""
    starts = _run_starts([windows])
    if len(starts) * _MIN_PART > len(windows):
        return np.lexsort([numbers, windows])
    order = np.empty(len(windows), np.intp)
    for start, end in pairwise([*starts, len(windows)]):
        np.add(numbers[start:end].argsort(kind="stable"), start, out=order[start:end])
    return order


def _run_starts(columns: list[NDArray[Any]]) -> NDArray[np.intp]:
    changes = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.append(0, np.flatnonzero(changes) + 1)


def _is_many(given: object) -> bool:
    one = isinstance(given, str | bytes | bytearray | memoryview | Mapping | Set)
    return isinstance(given, Iterable) and not one and getattr(given, "ndim", 1) > 0


def _narrow(column: NDArray[Any]) -> NDArray[Any]:
    """The column less its minimum, in the smallest type: NumPy sorts 16 bits in linear time."""
    lowest = column.min()
    narrow = np.empty(len(column), np.min_scalar_type(column.max() - lowest))
    np.subtract(column, lowest, out=narrow, casting="unsafe")
    return narrow
