"""Moments as people and programs write them, as epoch milliseconds."""

import contextlib
import math
import re
from datetime import UTC, date, datetime, timedelta

from sketchpipe.schemas._text.calendar_text import parse_moment
from sketchpipe.schemas._text.units import parse_seconds
from sketchpipe.schemas._text.wording import quoted

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
END_MS = 253_370_764_800_000  # The year 9999, past which a moment cannot be printed.
# As seconds this is the year 5138, and as milliseconds 1973.
FIRST_MILLISECONDS = 10**11
# Both are in 1978. A smaller number is read in the next larger unit.
FIRST_MICROSECONDS, FIRST_NANOSECONDS = END_MS, END_MS * 1000

MS_PER_UNIT = {"days": 86_400_000, "s": 1000}
UNITS_PER_MS = {"ms": 1, "us": 1000, "ns": 10**6}
TIME_UNITS = (*MS_PER_UNIT, *UNITS_PER_MS)


def iso_time(epoch_ms: int) -> str:
    moment = _EPOCH + min(epoch_ms, END_MS) * _MILLISECOND
    precision = "milliseconds" if epoch_ms % 1000 else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def epoch_ms(value: object, time_format: str | None = None) -> int:
    """Convert a date and time (UTC unless it says otherwise), or a number since the epoch.

    `time_format` is the number's unit, or a pattern for strptime. Without it, the number's size
    tells its unit.
    """
    moment = value
    if time_format and time_format not in TIME_UNITS and not isinstance(value, date):
        moment = _by_pattern(value, time_format)
    elif isinstance(value, str):
        text = value.strip()
        with contextlib.suppress(ValueError):
            # A short run of digits is a date such as 20260131, and never a moment of 1970.
            if (time_format or len(text) > 8) and text.replace(".", "", 1).isdecimal():
                moment = float(text) if "." in text else int(text)
            else:
                moment = parse_moment(text)
    if isinstance(moment, date):
        if not isinstance(moment, datetime):
            moment = datetime(moment.year, moment.month, moment.day)
        ms = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
    elif type(moment) is int or (type(moment) is float and math.isfinite(moment)):
        ms = _of_number(moment, time_format or _unit_by_size(moment))
    else:
        raise ValueError(f"{quoted(str(value))} is not ISO 8601, or epoch seconds or milliseconds")
    if not 0 <= ms < END_MS:
        raise ValueError(f"{quoted(str(value))} is not between the years 1970 and 9999")
    return ms


def _unit_by_size(number: float) -> str:
    if number < FIRST_MICROSECONDS:
        return "s" if number < FIRST_MILLISECONDS else "ms"
    return "us" if number < FIRST_NANOSECONDS else "ns"


def _of_number(number: float, unit: str) -> int:
    if unit in MS_PER_UNIT:
        return round(min(max(number, -1), END_MS) * MS_PER_UNIT[unit])
    return math.floor(number) // UNITS_PER_MS[unit]


def _by_pattern(value: object, pattern: str) -> datetime:
    if type(value) is float and value.is_integer():
        value = int(value)
    try:
        return datetime.strptime(str(value).strip(), pattern)
    except ValueError:
        raise ValueError(
            f"{quoted(str(value))} does not match time_format {quoted(pattern)}"
        ) from None


def check_time_format(time_format: str | None) -> None:
    if time_format is None or time_format in TIME_UNITS:
        return
    example = datetime(2026, 12, 19, 10, tzinfo=UTC)
    with contextlib.suppress(ValueError, re.error):
        if datetime.strptime(example.strftime(time_format), time_format).year == example.year:
            return
    raise ValueError(
        f"{quoted(time_format)} is not one of {', '.join(TIME_UNITS)}, or a strptime pattern "
        'with a year, such as "%d.%m.%Y %H:%M"'
    )


def moment_ms(text: str, now_s: float) -> int:
    """A query's bound: a moment, or a duration back from now."""
    with contextlib.suppress(ValueError):
        return max(0, round((now_s - parse_seconds(text)) * 1000))
    # An unescaped + in a URL arrives as a space.
    head, space, zone = text.rpartition(" ")
    if space and "T" in head:
        text = f"{head}+{zone}"
    try:
        return epoch_ms(text)
    except ValueError as error:
        raise ValueError(f"{error}, or a duration such as 15m") from None
