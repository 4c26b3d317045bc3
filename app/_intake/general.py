"""The general reader: one record at a time, in any spelling, with the reason if it is refused.

It defines what a record means. The quick readers only take a shorter way to the same result.
"""

import contextlib
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from sketchpipe.app._intake.columns import DEFAULT_KEY, NO_TIME
from sketchpipe.app._intake.framing import (
    KEY_HEADER,
    VALUE_HEADER,
    SchemaReader,
    Unframer,
    prefix,
    split,
)
from sketchpipe.app._intake.headers import header_format, is_packed, value_format
from sketchpipe.app._intake.records import Record, Schemas
from sketchpipe.operators import as_text
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import (
    OWN_FIELDS,
    Documents,
    FieldPicker,
    ItemDecoder,
    Items,
    ProtobufReader,
    ReportDecoder,
    Reports,
    RowDecoder,
    Rows,
    Salvager,
    avro_time_unit,
    binary_key,
    decoded_row,
    document_key,
    parser,
    protobuf_files,
    without_envelope,
)
from sketchpipe.schemas._settings.stream import SCHEMA_FORMATS
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConfigError, RecordError


class Entry(NamedTuple):
    key: str
    time_ms: int
    values: Rows | Items | Reports


class Document(NamedTuple):
    content: Any
    time_unit: str | None = None
    """The unit of the time field, if an Avro schema gives it."""


class GeneralReader:
    def __init__(
        self, stream: StreamConfig, limits: Limits, schemas: Schemas | None, whole: bool = False
    ) -> None:
        """With `whole`, Protobuf documents also have the fields that the stream does not read."""
        self._stream, self._limits = stream, limits
        self.picks = stream.has_fields or stream.needs_registry or stream.format in SCHEMA_FORMATS
        """Whether values are first decoded as documents, whatever their shape."""
        self._framed = stream.framed
        self.own_format = "json" if stream.format in SCHEMA_FORMATS else stream.format
        self.picker = FieldPicker(stream)
        self._decoder = (
            RowDecoder(stream.dim, limits) if stream.kind == "rows" else ItemDecoder(limits)
        )
        self._reports = stream.tracking and ReportDecoder(
            stream.name, stream.tracking, stream.dim, limits.dim
        )
        self._documents: dict[str, Callable[[bytes], Any]] = {
            name: Salvager(stream, name, limits.nesting).decode for name in ("json", "msgpack")
        }
        self._json_key = Documents("json", Any, "a document", limits.nesting).decode_any
        steps = {step for path in stream.paths for step in re.split(r"\.|\[\]", path)}
        names = None if whole else steps.union(OWN_FIELDS[stream.kind])
        self.bare: SchemaReader | None = None
        """For values that name no schema."""
        if stream.avro_schema:
            self.bare = AvroReader(stream.avro_schema, (), limits.nesting)
        elif stream.protobuf_descriptor and stream.protobuf_message and schemas:
            message = schemas.protobuf_message(stream.protobuf_descriptor, stream.protobuf_message)
            self.bare = ProtobufReader(message, names)
        if stream.needs_registry or stream.protobuf_descriptor:
            if schemas is None:
                raise ConfigError(f"stream {stream.name} needs schema_registry_url")
            self.unframer, self._keys = Unframer(schemas, limits, names), Unframer(schemas, limits)

    def read(self, record: Record) -> Entry | Literal["tombstone", "filtered"]:
        """Raises RecordError or PendingError."""
        if (value := record.value) is None:
            return "tombstone"
        if len(value) > (limit := self._limits.record_bytes):
            raise RecordError(
                f"a record of {len(value)} bytes is above limits.record_bytes ({limit})"
            )
        packed, key, time_ms, picked = is_packed(record), None, None, None
        if self.picks and not packed and (document := self.document(record)):
            if (fields := self.picker.pick(*document)) is None:
                return "filtered"
            key, time_ms, picked = fields
        if key is None:
            raw = record.key
            key = as_text(raw or "") if packed else self.kafka_key(record, raw)
        if len(text := key or DEFAULT_KEY) > (limit := self._limits.key_length):
            raise RecordError(
                f"a key of {len(text)} characters is above limits.key_length ({limit})"
            )
        if time_ms is None and (time_ms := record.timestamp) is None:
            time_ms = NO_TIME
        if self._reports:
            return Entry(text, time_ms, self._reports.decode([value]))
        if picked is None:
            return Entry(text, time_ms, self._own(value, header_format(record) or self.own_format))
        return Entry(text, time_ms, self._picked(picked))

    def document(self, record: Record) -> Document | None:
        """None if a header gives the value a format that has no fields."""
        stream, value, named = self._stream, record.value or b"", header_format(record)
        format, reader = value_format(stream, named, value), self.bare
        # Producers label framed JSON as JSON, which cannot itself start as a frame does.
        framed = self._framed and format in (stream.format, "json")
        if framed and (frame := split(record, value, VALUE_HEADER)):
            reader, value = self.unframer.open(frame)
            format = stream.format if reader else "json"
        elif isinstance(reader, ProtobufReader) and (frame := prefix(value)):
            # No message starts as a frame does. The stream's own schema stands for the registry's.
            value = frame.payload[protobuf_files.message_indexes(frame.payload)[1] :]
        if reader and format == stream.format:
            if isinstance(reader, AvroReader) and stream.time_field:
                return Document(
                    reader.decode(value), avro_time_unit(reader.type, stream.time_field)
                )
            return Document(reader.decode(value))
        if decode := self._documents.get(format):
            try:
                return Document(decode(value))
            except RecordError:
                # Such as "[INFO] started", which is the text that its header says.
                if named != "text" or not value.lstrip().startswith(b"["):
                    raise
        elif framed:
            raise RecordError("the value is not framed with the id of a schema")
        if stream.where:
            raise RecordError(
                f"by its content-type the value is {named}, which has no fields to test"
            )
        return None

    def kafka_key(self, record: Record, raw: bytes | None) -> str | None:
        """What a key stands for in the stream's `key_format`, under the headers of `record`."""
        key_format = self._stream.key_format
        if not raw or key_format == "text":
            return as_text(raw) if raw else None
        try:
            if key_format == "json":
                return document_key(without_envelope(self._json_key(raw)))
            if key_format != "registry":
                return binary_key(raw, key_format)
            if (frame := split(record, raw, KEY_HEADER)) is None:
                raise RecordError("it is not framed with the id of a schema")
            return document_key(self._keys.decode(frame))
        except ValueError as error:
            raise RecordError(f"key_format: the key cannot be read: {error}") from None

    def _own(self, value: bytes, format: str) -> Rows | Items:
        if format == "text":
            # kcat splits lines at LF alone, so a file from Windows leaves a CR on each.
            value = value.removesuffix(b"\r")
        try:
            return self._decoder.decode([value], format)
        except RecordError:
            if isinstance(self._decoder, RowDecoder) and format in self._documents:
                for shape in (str, bytes) if format == "msgpack" else (str,):
                    with contextlib.suppress(ValueError, RecursionError):
                        return self._decoder.checked(
                            decoded_row(parser(format, shape)(value))[None]
                        )
            raise

    def _picked(self, value: Any) -> Rows | Items:
        try:
            if isinstance(value, bytes):
                return self._decoder.decode([value], "msgpack")
            assert isinstance(self._decoder, RowDecoder)
            return self._decoder.checked(value)
        except RecordError as error:
            stream = self._stream
            if len(paths := stream.value_paths) != 1 or "limits." in str(error):
                raise
            setting = "row_field" if stream.kind == "rows" else "item_field"
            raise RecordError(f"{setting} {quoted(paths[0])}: {error}") from None
