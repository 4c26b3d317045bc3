"""Wording for messages, and times and amounts as people write them."""

from sketchpipe.schemas._text.times import (
    END_MS,
    FIRST_MICROSECONDS,
    FIRST_MILLISECONDS,
    FIRST_NANOSECONDS,
    MS_PER_UNIT,
    TIME_UNITS,
    UNITS_PER_MS,
    check_time_format,
    epoch_ms,
    iso_time,
    moment_ms,
)
from sketchpipe.schemas._text.units import parse_bytes, parse_seconds
from sketchpipe.schemas._text.wording import counted, quoted, suggestion

__all__ = [
    "END_MS",
    "FIRST_MICROSECONDS",
    "FIRST_MILLISECONDS",
    "FIRST_NANOSECONDS",
    "MS_PER_UNIT",
    "TIME_UNITS",
    "UNITS_PER_MS",
    "check_time_format",
    "counted",
    "epoch_ms",
    "iso_time",
    "moment_ms",
    "parse_bytes",
    "parse_seconds",
    "quoted",
    "suggestion",
]
