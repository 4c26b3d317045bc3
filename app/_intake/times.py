"""A column of times as epoch milliseconds, each as `epoch_ms` gives it, or negative."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Bytes, Flags, attempted, groups, numbered, subset, taken
from sketchpipe.app._intake.columns import NO_TIME, Integers
from sketchpipe.app._intake.layouts import Kind
from sketchpipe.schemas._text import (
    END_MS,
    FIRST_MICROSECONDS,
    FIRST_MILLISECONDS,
    FIRST_NANOSECONDS,
    MS_PER_UNIT,
    TIME_UNITS,
    UNITS_PER_MS,
    epoch_ms,
)

_ISO = re.compile(
    rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,](?P<fraction>\d{1,9}))?"
    rb"(?:(?:Z|(?P<sign>[+-])\d\d(?::?(?P<minutes>\d\d))?)(?:\[[A-Za-z_/]+\])?| UTC)?"
)
_ZERO = ord("0")
_MAX_PATTERNS = 4
# Fewer are quicker one by one.
_MIN_TEXTS = 48
_FIRST_YEAR, _END_YEAR = 1970, 2400
_MONTHS = np.arange(f"{_FIRST_YEAR}-01", f"{_END_YEAR}-02", dtype="datetime64[M]")
_FIRST_DAYS = _MONTHS.astype("datetime64[D]").astype(np.int64)
_DAYS_IN_MONTH = np.diff(_FIRST_DAYS)


def times_of(kind: Kind, column: Any, time_format: str | None = None) -> Integers:
    is_pattern = time_format is not None and time_format not in TIME_UNITS
    if kind == "moment" and isinstance(column, np.ndarray):  # Already in milliseconds.
        return np.where(column < END_MS, column, NO_TIME)
    if kind == "integer" and not is_pattern:
        with contextlib.suppress(OverflowError):
            return _of_numbers(np.asarray(column, np.int64), time_format)
    if kind == "epoch":
        # An integer that was decoded as a float may have lost its last digits.
        exact = np.where(np.abs(column) < 2**53, column, np.nan)
        if not is_pattern:
            return _of_numbers(exact, time_format)
        column = exact
    is_ascii = isinstance(column, np.ndarray) and column.dtype.kind == "S"
    if isinstance(column, np.ndarray) and not is_ascii:
        column = column.tolist()
    times = np.full(len(column), NO_TIME)
    if kind == "text" and not is_pattern and len(column) >= _MIN_TEXTS:
        _read_iso(_ascii_lines(column) if is_ascii else _lines(column), times)
    if len(others := np.flatnonzero(times < 0)):
        values, numbers = taken(column, others), np.arange(len(others))
        if is_ascii:
            values = list(map(bytes.decode, values.tolist()))
        if kind in ("text", "integer"):  # Those without a fraction of a second repeat.
            values, numbers = numbered(values, len(values))
        places, found = attempted(partial(epoch_ms, time_format=time_format), values)
        each = np.full(len(values), NO_TIME)
        each[places] = found
        times[others] = each[numbers]
    return times


def _of_numbers(numbers: Any, unit: str | None) -> Integers:
    with np.errstate(all="ignore"):
        if unit:
            times = _in_unit(numbers, unit)
        else:
            times = np.where(numbers < FIRST_MILLISECONDS, _in_unit(numbers, "s"), numbers)
            if (numbers >= FIRST_MICROSECONDS).any():
                finer = [numbers >= FIRST_NANOSECONDS, numbers >= FIRST_MICROSECONDS]
                times = np.select(finer, [_in_unit(numbers, "ns"), _in_unit(numbers, "us")], times)
        return np.where((times >= 0) & (times < END_MS), times, NO_TIME).astype(np.int64)


def _in_unit(numbers: Any, unit: str) -> Any:
    if unit in MS_PER_UNIT:
        return np.rint(numbers * float(MS_PER_UNIT[unit]))
    return numbers // UNITS_PER_MS[unit]


def _lines(texts: list[str]) -> Iterator[tuple[Integers, Bytes]]:
    """The places of the texts of each length, and their bytes as rows."""
    data = np.frombuffer(("\n".join(texts) + "\n").encode(), np.uint8)
    ends = np.flatnonzero(data == ord("\n")) + 1
    if len(ends) != len(texts):
        return
    lengths = np.diff(ends, prepend=0)
    for places in groups(lengths):
        length = lengths[places[0]]
        if len(places) == len(texts):
            lines = data.reshape(-1, length)
        else:
            lines = np.lib.stride_tricks.sliding_window_view(data, length)[ends[places] - length]
        yield places, lines[:, :-1]


def _ascii_lines(texts: Any) -> Iterator[tuple[Integers, Bytes]]:
    lengths, rows = np.strings.str_len(texts), texts.view(np.uint8).reshape(len(texts), -1)
    for places in groups(lengths):
        yield places, subset(rows, places)[:, : lengths[places[0]]]


def _read_iso(by_length: Iterable[tuple[Integers, Bytes]], times: Integers) -> None:
    """Fill in the times that are spelled in a common way."""
    for places, lines in by_length:
        for _ in range(_MAX_PATTERNS):
            if len(places) < _MIN_TEXTS:
                break
            if match := _ISO.fullmatch(lines[0].tobytes()):
                alike, found = _read_like(match, lines)
                times[places] = found
            else:
                alike = np.arange(len(places)) == 0
            if alike.all():
                break
            places, lines = places[~alike], lines[~alike]


def _read_like(match: re.Match[bytes], lines: Bytes) -> tuple[Flags, Integers]:
    """Which lines have their digits and other characters where `match` has, and their times."""
    pattern = np.frombuffer(match[0], np.uint8)
    is_digit = pattern - _ZERO < 10
    digits = np.ascontiguousarray(lines.T)
    digits = digits - np.where(is_digit, _ZERO, pattern).astype(np.uint8)[:, None]
    alike: Any = (digits <= (is_digit * np.uint8(9))[:, None]).all(axis=0)

    def pair(at: int) -> Any:
        return (digits[at] * 10 + digits[at + 1]).astype(np.int32)

    year, month, day = pair(0) * 100 + pair(2), pair(5), pair(8)
    hour, minute, second = pair(11), pair(14), pair(17)
    months = (year - _FIRST_YEAR) * 12 + month - 1
    sound = alike & (year >= _FIRST_YEAR) & (year < _END_YEAR) & (month >= 1) & (month <= 12)
    sound &= (day >= 1) & (day <= _DAYS_IN_MONTH.take(months, mode="clip"))
    sound &= (hour < 24) & (minute < 60) & (second < 60)
    minutes = hour * 60 + minute
    if match["sign"]:
        zone_hours = pair(match.end("sign"))
        zone_minutes = pair(match.start("minutes")) if match["minutes"] else 0
        sound &= (zone_hours < 24) & (zone_minutes < 60)
        minutes += (zone_hours * 60 + zone_minutes) * (1 if match["sign"] == b"-" else -1)
    of_day = (minutes * 60 + second) * 1000
    for at, worth in zip(range(*match.span("fraction")), (100, 10, 1), strict=False):
        of_day += digits[at].astype(np.int32) * worth
    times = (_FIRST_DAYS.take(months, mode="clip") + day - 1) * 86_400_000 + of_day
    return alike, np.where(sound, times, NO_TIME)
