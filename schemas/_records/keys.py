"""Kafka keys that are not plain text."""

from typing import Any
from uuid import UUID

import msgspec

from sketchpipe.operators import as_text
from sketchpipe.schemas._records.connect import PAYLOAD

_INTEGER_BYTES = {"int32": 4, "int64": 8}
_UUID_BYTES = 16


def binary_key(raw: bytes, key_format: str) -> str:
    """Read an integer or a UUID as Java's serializers write it. Raises ValueError."""
    if key_format == "uuid":
        try:
            return str(UUID(bytes=raw) if len(raw) == _UUID_BYTES else UUID(raw.decode()))
        except ValueError:
            raise ValueError("it is neither 16 bytes nor the text of a UUID") from None
    if len(raw) != (size := _INTEGER_BYTES[key_format]):
        raise ValueError(f"it has {len(raw)} bytes, and an {key_format} has {size}")
    return str(int.from_bytes(raw, "big", signed=True))


def without_envelope(document: Any) -> Any:
    is_envelope = type(document) is dict and document.keys() == {"schema", PAYLOAD}
    return document[PAYLOAD] if is_envelope else document


def document_key(key: Any) -> str | None:
    if type(key) is dict and len(key) == 1:  # A table's primary key, as connectors write it.
        (key,) = key.values()
    if key is None:
        return None
    if type(key) in (str, int, bytes):
        return as_text(key)
    return msgspec.json.encode(key, order="sorted").decode()
