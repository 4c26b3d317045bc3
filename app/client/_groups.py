"""Sorting one call's rows or items by key and window. No I/O.

A Kafka record has one key and one time, so rows can share a record only if they share a shard.
Earlier windows go first, so that no row of a call makes another one late.
"""

import time
from collections.abc import Iterable, Iterator, Mapping, Set
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app.client._checks import YEAR_10000_S, Text, check_key, check_timestamp
from sketchpipe.operators._shared.row_input import is_pandas
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

Keys = Text | Iterable[Text]
"""One key for all, or one for each row or item."""
Times = float | datetime | Iterable[float] | Iterable[datetime]
"""One time for all, or one for each row or item."""


class Groups(NamedTuple):
    """Runs of rows or items, each with one key and one time."""

    order: NDArray[np.intp] | None
    """The input's positions, run after run. None if the input is a single run."""
    ends: list[int]
    keys: list[bytes | None]
    times_ms: list[int]
    """Each run's latest time, but not past now unless all its times are. 0 means now."""

    def runs(self) -> Iterator[tuple[int, int, bytes | None, int]]:
        """Each run's start, end, key and time."""
        return zip([0, *self.ends], self.ends, self.keys, self.times_ms, strict=False)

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
        numbers, keys = _numbered_keys(_column(key, count, "keys"), limits)
    else:
        keys = [check_key(given_key, limits)]
    if _is_many(timestamp):
        times, time_ms = _times_ms(_column(timestamp, count, "timestamps")), 0
    else:
        time_ms = check_timestamp(given_time)
    if not count:
        return Groups(None, [], [], [])
    if numbers is None and times is None:
        return Groups(None, [count], keys, [time_ms])
    # The worker may have windows even if the client's settings have none. So in that case only
    # equal times share a record.
    windows = None if times is None else times // (window_ms or 1)
    columns = [_narrow(column) for column in (numbers, windows) if column is not None]
    order = np.lexsort(columns)
    changes = np.logical_or.reduce([np.diff(column[order]) != 0 for column in columns])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    places = [0] * len(starts) if numbers is None else numbers[order[starts]].tolist()
    times_ms = [time_ms] * len(starts)
    if times is not None:
        # A single time in the future must not put the whole record past `max_future`.
        span = (extreme.reduceat(times[order], starts) for extreme in (np.minimum, np.maximum))
        times_ms = np.clip(time.time_ns() // 10**6, *span).tolist()
    return Groups(order, [*starts[1:].tolist(), count], [keys[n] for n in places], times_ms)


def _is_many(given: object) -> bool:
    one = isinstance(given, str | bytes | bytearray | memoryview | Mapping | Set)
    return isinstance(given, Iterable) and not one and getattr(given, "ndim", 1) > 0


def _is_labelled(column: object) -> bool:
    return is_pandas(column, "Series") or is_pandas(column, "Index")


def _column(given: Any, count: int, what: str) -> Any:
    if getattr(given, "ndim", 1) != 1:
        raise RecordError(f"{what} must be one column, not of shape {given.shape}")
    column: Any = given if isinstance(given, np.ndarray) or _is_labelled(given) else list(given)
    if len(column) != count:
        raise RecordError(f"{count:,} rows or items need {count:,} {what}, not {len(column):,}")
    if np.ma.is_masked(column):
        raise RecordError(f"{what} have masked values: fill or drop them")
    return column


def _numbered_keys(column: Any, limits: Limits) -> tuple[NDArray[Any], list[bytes | None]]:
    """Each row's place in the list of distinct keys, and that list."""
    try:
        if _is_labelled(column):
            numbers, found = column.factorize(use_na_sentinel=False)
            distinct = found.tolist()
        else:
            values = column.tolist() if isinstance(column, np.ndarray) else column
            distinct = list(dict.fromkeys(values))
            places = {value: place for place, value in enumerate(distinct)}
            numbers = np.fromiter(map(places.__getitem__, values), np.intp, len(values))
    except TypeError as error:
        raise RecordError(f"keys must be text, integers or bytes: {error}") from None
    keys: list[bytes | None] = []
    try:
        for value in distinct:
            if value is None or (isinstance(value, float) and np.isnan(value)):
                raise RecordError("the key is missing: fill or drop it")
            keys.append(check_key(value, limits))
    except RecordError as error:
        raise RecordError(f"row {np.argmax(numbers == len(keys))}: {error}") from None
    return numbers, keys


def _times_ms(column: Any) -> NDArray[np.int64]:
    if _is_labelled(column) and column.dtype.kind == "M":
        if getattr(column.dtype, "tz", None) is None:
            raise RecordError('the timestamps need a time zone: use tz_localize, as with "UTC"')
        column = column.array.tz_convert(None)
    try:
        times = np.asarray(column)
    except ValueError:
        raise RecordError("timestamps must be one column") from None
    if times.ndim != 1:
        raise RecordError(f"timestamps must be one column, not of shape {times.shape}")
    if times.dtype.kind == "M":
        ms = times.astype("datetime64[ms]").view(np.int64)
    elif times.dtype.kind in "fiu":
        # Down to the millisecond, so that no row moves into the next window; but 0.3 is 300 ms.
        with np.errstate(all="ignore"):
            ms = np.floor(times.astype(np.float64) * 1000 + 5e-4)
    else:
        return np.array([_time_ms(*entry) for entry in enumerate(column)], np.int64)
    if not (valid := (ms >= 1) & (ms < YEAR_10000_S * 1000)).all():
        row = valid.argmin()
        raise RecordError(
            f"row {row}: a timestamp must be a datetime or seconds (not milliseconds) after the "
            f"start of 1970, not {times[row]}"
        )
    return ms.astype(np.int64, copy=False)


def _time_ms(row: int, timestamp: Any) -> int:
    try:
        if timestamp is None or timestamp != timestamp:
            raise RecordError("the timestamp is missing: fill or drop it")
        if isinstance(timestamp, datetime):
            timestamp = timestamp.replace(microsecond=timestamp.microsecond // 1000 * 1000)
        return check_timestamp(timestamp)
    except (RecordError, TypeError) as error:
        raise RecordError(f"row {row}: {error}") from None


def _narrow(column: NDArray[Any]) -> NDArray[Any]:
    """NumPy sorts integers of up to 16 bits in linear time."""
    lowest = column.min()
    return np.asarray(column - lowest, np.min_scalar_type(column.max() - lowest))
