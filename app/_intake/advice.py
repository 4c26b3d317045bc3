"""From a record that cannot be read to the setting that is probably wrong."""

import re
from typing import Any

import numpy as np

from sketchpipe.app._intake.framing import VALUE_HEADER, split
from sketchpipe.app._intake.headers import is_printable
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas._records import parser
from sketchpipe.schemas.config import StreamConfig

_MAX_INSPECTED_BYTES = 2**20
_MAX_USUAL_SCHEMA_ID = 2**22
_NAMED = re.compile(r"limits\.\w+|\b[a-z]+_field\b|key_format|retention|max_future")
# Reasons that name a field, though another setting may be the cure.
_CURES = (
    (r'fill (would give|= "mean")', "fill, or where to leave such records out"),
    (r"^\w+_field '.*' is null$", "where, with exists = true, to leave such records out"),
    (r"^time_field: |its time_field is (197|2[1-9]|[3-9])", "time_format"),
    (r"protobuf_descriptor", "protobuf_descriptor"),
)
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
    is_object = not stream.key_field and (record.key or b"").startswith(b"{")
    if reason.startswith("a key of") and stream.key_format == "text" and is_object:
        return 'key_format = "json"'
    if "wrong dimension" in reason and stream.has_fields:
        return _dimension_advice(stream)
    if cure := next((cure for words, cure in _CURES if re.search(words, reason)), None):
        return cure
    if named := _NAMED.search(reason):
        return named[0]
    apparent = apparent_format(record)
    if apparent in ("avro", "json-schema"):
        if stream.avro_schema:
            return "schema_registry_url in place of avro_schema"
        if not (stream.framed or stream.protobuf_descriptor):
            other = ', or "protobuf"' if apparent == "avro" else ""
            return f'format = "{apparent}", with schema_registry_url{other}'
    elif apparent and apparent != stream.format:
        if apparent == "text" and stream.kind == "rows" and not is_numbers(record.value or b""):
            return 'format = "text", with an algorithm for items such as space-saving'
        return f'format = "{apparent}"'
    if stream.format == "protobuf" and re.search("not framed|not valid Protobuf", reason):
        return "protobuf_descriptor and protobuf_message"
    if "not framed" in reason or (stream.avro_schema and "Avro" in reason):
        return "avro_schema" if stream.format == "avro" else "format"
    if "dimension" in reason:
        return _dimension_advice(stream)
    if reason.startswith(("expected", "an object needs", "an item is wrong")):
        return _FIELD_ADVICE[stream.kind]
    return "format" if reason.startswith("not valid") or stream.format != apparent else None


def _dimension_advice(stream: StreamConfig) -> str:
    return "dim" if stream.dim else "key_field, so that a key's rows have one length"


def apparent_format(record: Record) -> str | None:
    """What the value looks like. It is a guess, never used to read a record."""
    value = record.value
    if not value or len(value) > _MAX_INSPECTED_BYTES:
        return None
    if value.startswith(b"\x93NUMPY"):
        return "npy"
    framed = split(record, value, VALUE_HEADER)
    if framed and isinstance(_parsed("json", framed.payload), dict | list | str):
        return "json-schema"
    if framed and framed.in_header is not None:
        return "avro"
    if _parsed("json", value) is not None:
        return "json"
    if is_printable(value):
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
    plausible = []
    for name, dtype in (("float32", np.dtype("<f4")), ("float64", np.dtype("<f8"))):
        if len(value) % dtype.itemsize == 0:
            with np.errstate(all="ignore"):
                numbers = np.frombuffer(value, dtype).astype(float)
                digits = np.abs(np.log10(np.abs(numbers[numbers != 0])))
            if digits.size and digits.max() < 12:
                plausible.append(name)
    if len(plausible) == 2:
        # Round doubles also read as floats, of which every other one is zero, and a pair of floats
        # often reads as a plausible double. The low halves of other doubles are seldom all
        # plausible floats.
        return "float32" if np.frombuffer(value, "<u4")[::2].any() else "float64"
    return next(iter(plausible), None)


def _parsed(format: str, value: bytes) -> Any:
    try:
        return parser(format, Any)(value)
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        return None
