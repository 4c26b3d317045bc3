"""Turning the records of a stream with `*_field` settings into records of our own shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sketchpipe.app._core.headers import header_format, is_packed
from sketchpipe.app._core.ports import Record
from sketchpipe.schemas._documents import Documents
from sketchpipe.schemas._fields import FieldPicker
from sketchpipe.schemas.config import Limits, StreamConfig

_MSGPACK = (("content-type", b"msgpack"),)


class Mapped(NamedTuple):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]
    original: Record


class Mapper:
    def __init__(self, stream: StreamConfig, limits: Limits) -> None:
        self._format = stream.format
        self._picker = FieldPicker(stream)
        self._readers = {
            name: Documents(name, Any, "a document", limits.nesting).decode_any
            for name in ("json", "msgpack")
        }

    def map(self, record: Record) -> Record:
        """Raises RecordError. What has no fields, such as a client's batch, passes as it is."""
        read = self._readers.get(header_format(record) or self._format)
        if record.value is None or read is None or is_packed(record):
            return record
        key, time_ms, value = self._picker.pick(read(record.value))
        return Mapped(
            record.offset,
            record.timestamp if time_ms is None else time_ms,
            record.key if key is None else key,
            value,
            _MSGPACK,
            record,
        )


def original(record: Record) -> Record:
    return record.original if isinstance(record, Mapped) else record
