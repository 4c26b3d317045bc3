"""What a record's headers say about its value."""

from functools import lru_cache

from sketchpipe.app._intake.records import Record
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

PACKED_HEADER = "sketchpipe-packed"
CONTENT_TYPE_HEADER = "content-type"

_FORMATS = {
    **{name: name for name in ("json", "msgpack", "float32", "float64", "npy", "text")},
    "plain": "text",
    "csv": "text",
}


def is_packed(record: Record) -> bool:
    """Whether the value is in one of our own shapes, whatever fields the stream names."""
    return any(name == PACKED_HEADER for name, _ in record.headers)


def header_format(record: Record) -> str | None:
    for name, value in reversed(record.headers):
        if value and name.lower() == CONTENT_TYPE_HEADER:
            return content_format(value[:200])
    return None


def value_format(stream: StreamConfig, named: str | None, value: bytes) -> str:
    """Of a value on a stream that decodes documents. `named` is the format in its header."""
    if named != "text" or not stream.has_fields:
        return named or stream.format
    # Some producers label whatever they send as plain text.
    if value.lstrip().startswith((b"{", b"[")):
        return "json"
    return "text" if stream.format == "json" or is_printable(value) else stream.format


def is_printable(value: bytes) -> bool:
    try:
        return "".join(value.decode().split()).isprintable()
    except UnicodeError:
        return False


@lru_cache(maxsize=64)
def content_format(header: bytes) -> str | None:
    media_type = header.decode(errors="replace").partition(";")[0].strip().lower()
    subtype = media_type.rpartition("/")[2].rpartition("+")[2].removeprefix("x-")
    # Avro and Protobuf have many media types, and only the stream can say where the schema is.
    if subtype == "octet-stream" or "avro" in media_type or "proto" in subtype:
        return None
    if (found := _FORMATS.get(subtype.removeprefix("vnd."))) is None:
        raise RecordError(f"unknown content-type {quoted(media_type)}")
    return found
