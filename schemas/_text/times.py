"""Moments as people and programs write them, as epoch milliseconds."""

import contextlib
import math
from datetime import UTC, date, datetime, timedelta

from sketchpipe.schemas._text.units import parse_seconds
from sketchpipe.schemas._text.wording import quoted

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
END_MS = 253_370_764_800_000  # The year 9999, past which a moment cannot be printed.
# As seconds this is the year 5138, and as milliseconds 1973.
FIRST_MILLISECONDS = 1e11


def iso_time(epoch_ms: int) -> str:
    moment = _EPOCH + min(epoch_ms, END_MS) * _MILLISECOND
    precision = "milliseconds" if epoch_ms % 1000 else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def epoch_ms(value: object) -> int:
    """Of ISO 8601 (UTC unless it says otherwise), or of epoch seconds or milliseconds."""
    moment = value
    if isinstance(value, str):
        text = value.strip()
        with contextlib.suppress(ValueError):
            # A short run of digits is a date such as 20260131, and never a moment of 1970.
            is_number = len(text) > 8 and text.replace(".", "", 1).isdecimal()
            moment = float(text) if is_number else datetime.fromisoformat(text.upper())
    if isinstance(moment, date):
        if not isinstance(moment, datetime):
            moment = datetime(moment.year, moment.month, moment.day)
        ms = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
    elif type(moment) is int or (type(moment) is float and math.isfinite(moment)):
        ms = int(moment) if moment >= FIRST_MILLISECONDS else round(max(moment, -1) * 1000)
    else:
        raise ValueError(f"{quoted(str(value))} is not ISO 8601, or epoch seconds or milliseconds")
    if not 0 <= ms < END_MS:
        raise ValueError(f"{quoted(str(value))} is not between the years 1970 and 9999")
    return ms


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
