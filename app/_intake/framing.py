"""Keys and values in Confluent's framing: the id of a schema, then Avro, Protobuf or JSON."""

from collections.abc import Container
from typing import Any, NamedTuple
from uuid import UUID

from sketchpipe.app._intake.records import Record, SchemaId, Schemas
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import Documents, ProtobufReader, protobuf_files
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

KEY_HEADER, VALUE_HEADER = "__key_schema_id", "__value_schema_id"
_MAX_READERS = 256

SchemaReader = AvroReader | ProtobufReader


class Frame(NamedTuple):
    schema_id: SchemaId
    payload: bytes
    in_header: bytes | None
    """What follows the id, if that is in a header."""


def split(record: Record, data: bytes, header: str) -> Frame | None:
    """None if `data` is not framed. Of several headers the last counts, as in Confluent's Java."""
    for name, value in reversed(record.headers):
        if name == header and value and (found := prefix(value)):
            return Frame(found.schema_id, data, found.payload)
    return prefix(data)


def prefix(data: bytes) -> Frame | None:
    # Ids are positive 32-bit integers. Asked for another, a registry does not say "unknown".
    if len(data) >= 5 and data[0] == 0 and data[1] < 0x80:
        return Frame(int.from_bytes(data[1:5], "big"), data[5:], None)
    if len(data) >= 17 and data[0] == 1:
        return Frame(str(UUID(bytes=data[1:17])), data[17:], None)
    return None


class _ProtobufFile(NamedTuple):
    descriptor: Any
    readers: dict[tuple[int, ...], ProtobufReader]


class Unframer:
    def __init__(
        self, schemas: Schemas, limits: Limits, names: Container[str] | None = None
    ) -> None:
        """Of Protobuf, only the fields with these `names` are read."""
        self._schemas, self._names = schemas, names
        self._nesting = limits.nesting
        self._json = Documents("json", Any, "a document", limits.nesting).decode_any
        self._readers: dict[SchemaId, AvroReader | _ProtobufFile | str | None] = {}

    def decode(self, frame: Frame) -> Any:
        reader, payload = self.open(frame)
        return reader.decode(payload) if reader else self._json(payload)

    def has_indexes(self, frame: Frame) -> bool:
        """Whether the payload starts with Protobuf's message indexes."""
        return frame.in_header is None and isinstance(self._known(frame.schema_id), _ProtobufFile)

    def open(self, frame: Frame) -> tuple[SchemaReader | None, bytes]:
        """A reader, which is None for JSON, and the bytes for it.

        Raises RecordError, or PendingError until the registry has answered.
        """
        if not isinstance(found := self._known(frame.schema_id), _ProtobufFile):
            return found, frame.payload
        if frame.in_header is None:
            indexes, start = protobuf_files.message_indexes(frame.payload)
        else:
            indexes, start = protobuf_files.message_indexes(frame.in_header or b"\0")[0], 0
        if indexes not in found.readers:
            message = protobuf_files.indexed_message(found.descriptor, indexes)
            found.readers[indexes] = ProtobufReader(message, self._names)
        return found.readers[indexes], frame.payload[start:]

    def _known(self, schema_id: SchemaId) -> AvroReader | _ProtobufFile | None:
        if schema_id not in self._readers:
            if len(self._readers) >= _MAX_READERS:
                self._readers.clear()
            self._readers[schema_id] = self._reader(schema_id)
        if isinstance(found := self._readers[schema_id], str):
            raise RecordError(f"schema {schema_id} is {found}")
        return found

    def _reader(self, schema_id: SchemaId) -> AvroReader | _ProtobufFile | str | None:
        """The schema's reader, None for JSON, or the reason why it cannot be used."""
        schema = self._schemas.find(schema_id)
        if schema is None:
            raise RecordError(f"the schema registry has no schema {schema_id}")
        try:
            if schema.kind == "AVRO":
                return AvroReader(schema.text, schema.references, self._nesting, framed=True)
            if schema.kind == "PROTOBUF":
                named = dict(zip(schema.reference_names, schema.references, strict=True))
                return _ProtobufFile(protobuf_files.registered_file(schema.text, named), {})
        except RecordError as error:
            return str(error)
        if schema.kind != "JSON":
            return f"{schema.kind[:20]}, and only Avro, Protobuf and JSON Schema are read"
        return None
