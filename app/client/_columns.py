"""Checking a column of keys or of times, and turning it into integers. No I/O."""

import contextlib
import itertools
from array import array
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app.client._checks import YEAR_10000_S, check_key, check_timestamp
from sketchpipe.operators._shared.row_input import is_pandas
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

_CHUNK = 4096
"""This many Python objects stay in the processor's cache between two passes over them."""
_EPOCH, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)


def numbered_keys(
    given: Any, count: int, limits: Limits
) -> tuple[NDArray[Any], list[bytes | None]]:
    """Each row's place in the list of distinct keys, and that list, in order of appearance."""
    column = _column(given, count, "keys")
    try:
        numbers, distinct = _factorize(column)
    except TypeError as error:
        raise RecordError(f"keys must be text, integers or bytes: {error}") from None
    keys: list[bytes | None] = []
    try:
        for value in distinct:
            if _is_missing(value):
                raise RecordError("the key is missing: fill or drop it")
            keys.append(check_key(value, limits))
    except RecordError as error:
        raise RecordError(f"row {np.argmax(numbers == len(keys))}: {error}") from None
    return numbers, keys


def _is_missing(key: object) -> bool:
    is_nan = isinstance(key, float | np.floating) and bool(key != key)
    return is_nan or key is None or type(key).__name__ in ("NAType", "NaTType")


def _factorize(column: Any) -> tuple[NDArray[Any], list[Any]]:
    """Each value's place among the distinct values, and those values in order of appearance."""
    if _is_labelled(column):
        if column.dtype != object and getattr(column.dtype, "storage", None) != "python":
            numbers, distinct = column.factorize(use_na_sentinel=False)
            return numbers, distinct.tolist()
        column = np.asarray(column)  # With Python's own strings, a dict is faster than pandas.
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuSU" and len(column) > _CHUNK:
        return _factorize_array(np.ascontiguousarray(column))
    numbers, distinct = _factorize_objects(column)
    only_text = all(isinstance(key, str) for key in distinct)
    if not (only_text or all(map(_is_key_type, set(map(type, column))))):
        # True and 1.0 are no keys, but a dict takes them for 1.
        numbers, typed = _factorize_objects([(type(key), key) for key in column])
        distinct = [key for _, key in typed]
    return numbers, distinct


def _is_key_type(kind: type) -> bool:
    return kind is not bool and issubclass(kind, str | bytes | int | np.integer)


def _factorize_objects(column: Any) -> tuple[NDArray[Any], list[Any]]:
    places: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
    numbers = np.empty(len(column), np.uint32)
    for start in range(0, len(column), _CHUNK):
        chunk = column[start : start + _CHUNK]
        values = chunk.tolist() if isinstance(chunk, np.ndarray) else chunk
        found = itemgetter(*values)(places) if len(values) > 1 else [places[values[0]]]
        # bytearray and array take Python's integers several times faster than NumPy does.
        packed = bytearray(found) if len(places) <= 256 else array("I", found)
        numbers[start : start + _CHUNK] = packed
    return numbers, list(places)


def _factorize_array(column: NDArray[Any]) -> tuple[NDArray[Any], list[Any]]:
    """As `_factorize_objects`, but most rows never become Python objects.

    Each row is compared with the first row that has the same hash, and takes its number if they
    are equal. Only those first rows, and the rows that differ from theirs, go through the dict.
    """
    words: Any = column.view(np.uint8 if column.itemsize % 4 else np.uint32).reshape(
        len(column), -1
    )
    factors = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32) | 1
    hashes = np.einsum("ij,j->i", words, factors) >> 16
    rows, table = np.arange(len(column)), np.full(2**16, len(column))
    np.minimum.at(table, hashes, rows)
    firsts = table.take(hashes)
    for start in range(0, len(column), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        differ = start + np.flatnonzero(column[chunk] != column.take(firsts[chunk]))
        firsts[differ] = differ
    looked_up = np.flatnonzero(firsts == rows)
    numbers = np.empty(len(column), np.uint32)
    numbers[looked_up], distinct = _factorize_objects(column[looked_up])
    return numbers.take(firsts), distinct


def times_ms(given: Any, count: int) -> NDArray[np.int64]:
    """Epoch milliseconds, rounded down, so that no row moves into the next window."""
    column = _column(given, count, "timestamps")
    if _is_labelled(column) and column.dtype.kind == "M":
        if getattr(column.dtype, "tz", None) is None:
            raise RecordError('the timestamps need a time zone: use tz_localize, as with "UTC"')
        column = column.array.tz_convert(None)
    elif (quick := _datetimes_ms(column)) is not None:
        return quick
    times = _as_array(column)
    if times.dtype.kind == "M":
        ms = times.astype("datetime64[ms]").view(np.int64)
    elif times.dtype.kind in "fiu":
        with np.errstate(all="ignore"):
            ms = np.multiply(times, 1000, dtype=np.float64)
            ms += 5e-4  # Otherwise 0.3 could become 299 ms.
            np.floor(ms, out=ms)
    else:
        return np.array([_time_ms(*entry) for entry in enumerate(column)], np.int64)
    if not (valid := _in_range(ms)).all():
        row = valid.argmin()
        raise RecordError(
            f"row {row}: a timestamp must be a datetime or seconds (not milliseconds) after the "
            f"start of 1970, not {times[row]}"
        )
    return ms.astype(np.int64, copy=False)


def _datetimes_ms(column: Any) -> NDArray[np.int64] | None:
    """None unless all are good datetimes. The slower way then names the bad one."""
    if isinstance(next(iter(column), None), datetime):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            ms = np.fromiter(((each - _EPOCH) // _MILLISECOND for each in column), np.int64)
            if _in_range(ms).all():
                return ms
    return None


def _as_array(column: Any) -> NDArray[Any]:
    if isinstance(column, list) and column and type(column[0]) is float:
        # `sum` shows that all are numbers much sooner than `asarray` finds their type.
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if type(sum(column)) is float:
                return np.fromiter(column, np.float64, len(column))
    try:
        times = np.asarray(column)
    except ValueError:
        raise RecordError("timestamps must be one column") from None
    if times.ndim != 1:
        raise RecordError(f"timestamps must be one column, not of shape {times.shape}")
    return times


def _in_range(ms: NDArray[Any]) -> NDArray[np.bool_]:
    return (ms >= 1) & (ms < YEAR_10000_S * 1000)


def _time_ms(row: int, timestamp: Any) -> int:
    try:
        if timestamp is None or timestamp != timestamp:
            raise RecordError("the timestamp is missing: fill or drop it")
        if isinstance(timestamp, datetime):
            timestamp = timestamp.replace(microsecond=timestamp.microsecond // 1000 * 1000)
        return check_timestamp(timestamp)
    except (RecordError, TypeError) as error:
        raise RecordError(f"row {row}: {error}") from None


def _is_labelled(column: object) -> bool:
    return is_pandas(column, "Series") or is_pandas(column, "Index")


def _column(given: Any, count: int, what: str) -> Any:
    if getattr(given, "ndim", 1) != 1:
        raise RecordError(f"{what} must be one column, not of shape {given.shape}")
    ready = isinstance(given, list | np.ndarray) or _is_labelled(given)
    column: Any = given if ready else list(given)
    if len(column) != count:
        raise RecordError(f"{count:,} rows or items need {count:,} {what}, not {len(column):,}")
    if np.ma.is_masked(column):
        raise RecordError(f"{what} have masked values: fill or drop them")
    return column
