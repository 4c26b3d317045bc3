"""Warnings that records were counted but probably misread. Only a few of each run are examined."""

import contextlib
import struct
from collections.abc import Iterable, Sequence
from typing import Any

from sketchpipe.app._intake.columns import Columns
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._intake.headers import header_format
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas._records import is_number
from sketchpipe.schemas._text import epoch_ms, quoted
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

_YEAR_MS = 31_557_600_000
_1980_MS, _2000_MS, _2100_MS = 315_532_800_000, 946_684_800_000, 4_102_444_800_000
_DIGIT_PATTERNS = {
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
    17: "%Y%m%d%H%M%S%f",
}
_CODES = {"float32": "f", "float64": "d"}
_SUBNORMAL = {"float32": 1.2e-38, "float64": 2.3e-308}
_MAX_BYTES = 128
_MIN_FLOATS = 12


def is_likely_time(value: Any, time_format: str | None = None) -> bool:
    try:
        return _2000_MS <= epoch_ms(value, time_format) < _2100_MS
    except ValueError:
        return False


def likely_time_format(values: Sequence[Any]) -> str | None:
    """A `time_format` under which all these numbers are days or dates of this century."""
    if all(map(is_number, values)):
        for time_format in ("days", _DIGIT_PATTERNS.get(len(str(values[0])))):
            if time_format and all(is_likely_time(value, time_format) for value in values):
                return time_format
    return None


def time_doubts(
    stream: StreamConfig, general: GeneralReader, records: Sequence[Record], run: list[Columns]
) -> list[str]:
    """Warn if a number's unit was guessed from its size, and that gave an unlikely time."""
    if not (path := general.picker.time) or stream.time_format:
        return []
    for columns in run:
        assert columns.times_ms is not None
        times, place = columns.times_ms, columns.times_ms.argmin()
        if not (is_early := 0 < times[place] < _1980_MS):
            place = times.argmax()
        record = records[columns.positions[place]]
        if not is_early and not 0 < (record.timestamp or 0) < times[place] - _YEAR_MS:
            continue
        with contextlib.suppress(ValueError):
            if not (document := general.document(record)) or document.time_unit:
                continue
            value = path.find((document.content,))
            if type(value) is str and len(value) <= 8:  # It is read as the date that it is.
                continue
            if is_number(value) and not general.picker.hints_of(document.content).time_unit:
                likely = likely_time_format([value])
                cure = (
                    f'time_format = "{likely}"'
                    if likely
                    else "time_format to their unit or pattern"
                )
                when = "in the 1970s" if is_early else "years ahead"
                return [
                    f"time_field {quoted(path.text)} of stream {stream.name} holds numbers "
                    f"that are read as times {when}: set {cure}"
                ]
    return []


def float_doubts(stream: StreamConfig, records: Sequence[Record]) -> list[str]:
    """Packed floats of another byte order or width are still floats, but of absurd sizes."""
    if stream.format not in _CODES or not records:
        return []
    try:
        if header_format(records[0]) not in (None, stream.format):
            return []
    except RecordError:
        return []
    if not (misread := _misread(records[:_MIN_FLOATS], stream.format)):
        return []
    cure = f'set format = "{misread}"'
    if misread == "big-endian":
        cure = 'have the producer write little-endian, or .npy with format = "npy"'
    return [
        f'stream {stream.name} has format = "{stream.format}", which gives values of absurd '
        f"sizes. Its records seem to be {misread}: {cure}"
    ]


def _misread(records: Sequence[Record], format: str) -> str | None:
    """What the values seem to be, if they are not little-endian floats of this format."""
    if _are_plausible(_floats(records[:1], "<", format), share=0.75):
        return None
    as_set = _floats(records, "<", format)
    # A few floats may look plausible in another reading by chance. Round ones are subnormal if
    # their bytes are swapped.
    is_conclusive = len(as_set) >= _MIN_FLOATS or max(map(abs, as_set)) < _SUBNORMAL[format]
    if not is_conclusive or _are_plausible(as_set, share=0.75):
        return None
    other = "float64" if format == "float32" else "float32"
    readings = ((">", format, "big-endian"), ("<", other, other), (">", other, "big-endian"))
    for order, width, name in readings:
        if (numbers := _floats(records, order, width)) and _are_plausible(numbers, share=1):
            return name
    return None


def looks_like_floats(row: Any) -> bool:
    return _are_plausible(row[:_MAX_BYTES].tolist(), share=0.95)


def _floats(records: Sequence[Record], order: str, format: str) -> list[float]:
    """The first few of each record, less zeros."""
    size, found = struct.calcsize(code := _CODES[format]), []
    for value in (record.value or b"" for record in records):
        count = 0 if len(value) % size else min(len(value), _MAX_BYTES) // size
        found += [number for number in struct.unpack_from(f"{order}{count}{code}", value) if number]
    return found


def _are_plausible(numbers: Iterable[float], share: float) -> bool:
    plausible = [1e-12 < abs(number) < 1e12 for number in numbers if number]
    return sum(plausible) >= share * len(plausible)
