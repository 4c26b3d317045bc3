"""The general reader: one record at a time, in any spelling, with the reason if it is refused.

It defines what a record means. The quick readers only take a shorter way to the same result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec

from sketchpipe.app._intake.columns import DEFAULT_KEY, NO_TIME
from sketchpipe.app._intake.framing import KEY_HEADER, VALUE_HEADER, Unframer, split
from sketchpipe.app._intake.headers import header_format, is_packed
from sketchpipe.app._intake.records import Record, Schemas
from sketchpipe.operators import as_text
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import (
    FieldPicker,
    ItemDecoder,
    Items,
    ReportDecoder,
    Reports,
    RowDecoder,
    Rows,
    Salvager,
    key_text,
)
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConfigError, RecordError


class Entry(NamedTuple):
    key: str
    time_ms: int
    values: Rows | Items | Reports


class _Unwrapped(NamedTuple):
    """A record whose value is in one of our own shapes."""

    key: bytes | None
    time_ms: int | None
    value: bytes
    format: str | None
    """None if it is the one that the headers or the stream give."""


class GeneralReader:
    def __init__(self, stream: StreamConfig, limits: Limits, schemas: Schemas | None) -> None:
        self._stream, self._limits = stream, limits
        self.picks = stream.has_fields or stream.needs_registry or stream.format == "avro"
        """Whether values are first decoded as documents, whatever their shape."""
        self.own_format = "json" if stream.format in ("avro", "json-schema") else stream.format
        self._picker = FieldPicker(stream)
        self._decoder = (
            RowDecoder(stream.dim, limits) if stream.kind == "rows" else ItemDecoder(limits)
        )
        self._reports = stream.tracking and ReportDecoder(
            stream.name, stream.tracking, stream.dim, limits.dim
        )
        self._documents: dict[str, Callable[[bytes], Any]] = {
            name: Salvager(stream, name, limits.nesting).decode for name in ("json", "msgpack")
        }
        self.avro = None
        if stream.avro_schema:
            self.avro = AvroReader(stream.avro_schema, (), limits.nesting)
            self._documents["avro"] = self.avro.decode
        if stream.needs_registry:
            if schemas is None:
                raise ConfigError(f"stream {stream.name} needs schema_registry_url")
            self.unframer = Unframer(schemas, limits)

    def read(self, record: Record) -> Entry | None:
        """None for a tombstone. Raises RecordError or PendingError."""
        value = record.value
        if value is None:
            self._key(record.key)
            return None
        if self.picks and not is_packed(record):
            self._check_size(value)
            raw_key, time_ms, own, format = self._unwrap(record, value)
        else:
            raw_key, time_ms, own, format = record.key, None, value, None
        key = self._key(raw_key)
        self._check_size(value)
        if time_ms is None and (time_ms := record.timestamp) is None:
            time_ms = NO_TIME
        if self._reports:
            return Entry(key, time_ms, self._reports.decode([own]))
        format = format or header_format(record) or self.own_format
        if format == "text":
            # kcat splits lines at LF alone, so a file from Windows leaves a CR on each.
            own = own.removesuffix(b"\r")
        return Entry(key, time_ms, self._decoder.decode([own], format))

    def _unwrap(self, record: Record, value: bytes) -> _Unwrapped:
        stream = self._stream
        format = header_format(record) or stream.format
        key = record.key
        if stream.key_format == "registry":
            key = self.registry_key(record, key)
        # Producers label framed JSON as JSON, which cannot itself start as a frame does.
        framed = stream.framed and format in (stream.format, "json")
        if framed and (frame := split(record, value, VALUE_HEADER)):
            avro = self.unframer.avro_reader(frame[0])
            document = (avro.decode if avro else self._documents["json"])(frame[1])
        elif decode := self._documents.get(format):
            document = decode(value)
        elif framed:
            raise RecordError("the value is not framed with the id of a schema")
        else:
            return _Unwrapped(key, None, value, None)
        picked_key, time_ms, own = self._picker.pick(document)
        return _Unwrapped(key if picked_key is None else picked_key, time_ms, own, "msgpack")

    def registry_key(self, record: Record, raw: bytes | None) -> bytes | None:
        """What a framed key stands for, under the headers of `record`."""
        if not raw:
            return None
        try:
            if (frame := split(record, raw, KEY_HEADER)) is None:
                raise RecordError("it is not framed with the id of a schema")
            key = self.unframer.decode(*frame)
        except RecordError as error:
            raise RecordError(f"key_format: the key cannot be read: {error}") from None
        if type(key) is dict and len(key) == 1:  # A table's primary key, as connectors write it.
            (key,) = key.values()
        if key is None:
            return None
        if type(key) in (str, int, bytes):
            return key_text("key_format", key).encode()
        return msgspec.json.encode(key, order="sorted")

    def _key(self, raw: bytes | None) -> str:
        key, limit = as_text(raw) if raw else DEFAULT_KEY, self._limits.key_length
        if len(key) > limit:
            raise RecordError(
                f"a key of {len(key)} characters is above limits.key_length ({limit})"
            )
        return key

    def _check_size(self, value: bytes) -> None:
        if len(value) > (limit := self._limits.record_bytes):
            raise RecordError(
                f"a record of {len(value)} bytes is above limits.record_bytes ({limit})"
            )
