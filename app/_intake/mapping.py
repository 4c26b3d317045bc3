"""Turning records that were not made for us into records of our own shapes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from sketchpipe.app._intake.framing import KEY_HEADER, VALUE_HEADER, Unframer, split
from sketchpipe.app._intake.headers import header_format, is_packed
from sketchpipe.app._state.ports import Record, Schemas
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import Documents, FieldPicker, key_text
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConfigError, RecordError

MSGPACK = (("content-type", b"msgpack"),)


class Mapped(NamedTuple):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]
    original: Record


def needs_mapping(stream: StreamConfig) -> bool:
    return stream.has_fields or stream.needs_registry or stream.format == "avro"


class Mapper:
    def __init__(self, stream: StreamConfig, limits: Limits, schemas: Schemas | None) -> None:
        self._format: str = stream.format
        self._framed, self._framed_keys = stream.framed, stream.key_format == "registry"
        self._pick = FieldPicker(stream).pick
        self._readers: dict[str, Callable[[bytes], Any]] = {
            name: Documents(name, Any, "a document", limits.nesting).decode_any
            for name in ("json", "msgpack")
        }
        if stream.avro_schema:
            self._readers["avro"] = AvroReader(stream.avro_schema, (), limits.nesting).decode
        if stream.needs_registry:
            if schemas is None:
                raise ConfigError(f"stream {stream.name} needs schema_registry_url")
            self._unframe = Unframer(schemas, limits).decode

    def map(self, record: Record) -> Record:
        """Raises RecordError or PendingError. A client's batch passes as it is."""
        value, format = record.value, self._format
        if value is None:
            return record
        if record.headers:
            if is_packed(record):
                return record
            format = header_format(record) or format
        key = self._key(record) if self._framed_keys else record.key
        # Producers label framed JSON as JSON, which cannot itself start as a frame does.
        framed = self._framed and format in (self._format, "json")
        if framed and (frame := split(record, value, VALUE_HEADER)):
            document = self._unframe(*frame)
        elif read := self._readers.get(format):
            document = read(value)
        elif framed:
            raise RecordError("the value is not framed with the id of a schema")
        else:
            return Mapped(record.offset, record.timestamp, key, value, record.headers, record)
        picked_key, time_ms, value = self._pick(document)
        fields = (
            record.offset,
            record.timestamp if time_ms is None else time_ms,
            key if picked_key is None else picked_key,
            value,
            MSGPACK,
            record,
        )
        return tuple.__new__(Mapped, fields)  # Spares a call in Python for each record.

    def _key(self, record: Record) -> bytes | None:
        if not record.key:
            return None
        try:
            if (frame := split(record, record.key, KEY_HEADER)) is None:
                raise RecordError("it is not framed with the id of a schema")
            key = self._unframe(*frame)
        except RecordError as error:
            raise RecordError(f"key_format: the key cannot be read: {error}") from None
        if type(key) is dict and len(key) == 1:  # A table's primary key, as connectors write it.
            (key,) = key.values()
        if key is None:
            return None
        if type(key) in (str, int, bytes):
            return key_text("key_format", key).encode()
        return msgspec.json.encode(key, order="sorted")


def original(record: Record) -> Record:
    return record.original if isinstance(record, Mapped) else record
