"""From a record that cannot be read to the setting that is probably wrong."""

import contextlib
import re
from typing import Any

import numpy as np

from sketchpipe.app._intake.framing import VALUE_HEADER, split
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas._records import parser
from sketchpipe.schemas.config import StreamConfig

_MAX_INSPECTED_BYTES = 2**20
_MAX_USUAL_SCHEMA_ID = 2**22
_NAMED = re.compile(r"limits\.\w+|\b[a-z]+_field\b|key_format|retention|max_future")
_FIELD_ADVICE = {
    "rows": "row_field, or an algorithm for items such as space-saving",
    "items": "item_field, or an algorithm for rows such as lean-fd",
}


def likely_setting(stream: StreamConfig, record: Record, reason: str) -> str | None:
    if stream.protocol:
        return None  # No setting makes a record a report.
    if "content-type" in reason:
        return "none; the producer's content-type header overrides format"
    if reason.startswith("the schema registry has no"):
        return "schema_registry_url, which must be the producer's registry"
    if named := _NAMED.search(reason):
        return named[0]
    apparent = apparent_format(record)
    if apparent in ("avro", "json-schema"):
        if stream.avro_schema:
            return "schema_registry_url in place of avro_schema"
        if not stream.framed:
            return f'format = "{apparent}", with schema_registry_url'
    elif apparent and apparent != stream.format:
        if apparent == "text" and stream.kind == "rows" and not is_numbers(record.value or b""):
            return 'format = "text", with an algorithm for items such as space-saving'
        return f'format = "{apparent}"'
    if "not framed" in reason or (stream.avro_schema and "Avro" in reason):
        return "avro_schema" if stream.format == "avro" else "format"
    if "dimension" in reason:
        return "dim" if stream.dim else "key_field, so that a key's rows have one length"
    if reason.startswith(("expected", "an object needs", "an item must")):
        return _FIELD_ADVICE[stream.kind]
    return "format" if reason.startswith("not valid") or stream.format != apparent else None


def apparent_format(record: Record) -> str | None:
    """What the value looks like. It is a guess, never used to read a record."""
    value = record.value
    if not value or len(value) > _MAX_INSPECTED_BYTES:
        return None
    if value.startswith(b"\x93NUMPY"):
        return "npy"
    framed = split(record, value, VALUE_HEADER)
    if framed and isinstance(_parsed("json", framed[1]), dict | list | str):
        return "json-schema"
    if framed and framed[1] is value:  # The id is in a header.
        return "avro"
    if _parsed("json", value) is not None:
        return "json"
    with contextlib.suppress(UnicodeError):
        if "".join(value.decode().split()).isprintable():
            return "text"
    if isinstance(_parsed("msgpack", value), dict | list | str):
        return "msgpack"
    if packed := _packed(value):
        return packed
    if framed and isinstance(framed[0], int) and 0 < framed[0] < _MAX_USUAL_SCHEMA_ID:
        return "avro"
    return None


def is_numbers(value: bytes) -> bool:
    try:
        return bool([float(cell) for cell in value.split(b",")])
    except ValueError:
        return False


def _packed(value: bytes) -> str | None:
    """Bytes read as the wrong type give absurd magnitudes."""
    fair = []
    for name, dtype in (("float32", np.dtype("<f4")), ("float64", np.dtype("<f8"))):
        if len(value) % dtype.itemsize == 0:
            with np.errstate(all="ignore"):
                numbers = np.frombuffer(value, dtype).astype(float)
                digits = np.abs(np.log10(np.abs(numbers[numbers != 0])))
            if digits.size and digits.max() < 12:
                fair.append(name)
    if len(fair) == 2:
        # Round doubles are also floats, of which every other one is zero; and pairs of floats are
        # often a fair double. The low halves of other doubles are seldom all fair floats.
        return "float32" if np.frombuffer(value, "<u4")[::2].any() else "float64"
    return next(iter(fair), None)


def _parsed(format: str, value: bytes) -> Any:
    try:
        return parser(format, Any)(value)
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        return None
