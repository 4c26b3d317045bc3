"""Keys and values in Confluent's framing: the id of a schema, then Avro or JSON."""

from typing import Any
from uuid import UUID

from sketchpipe.app._intake.records import Record, SchemaId, Schemas
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import Documents
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

KEY_HEADER, VALUE_HEADER = "__key_schema_id", "__value_schema_id"
_MAX_READERS = 256


def split(record: Record, data: bytes, header: str) -> tuple[SchemaId, bytes] | None:
    """The schema's id and the payload, or None if `data` is not framed."""
    for name, value in record.headers:
        if name == header and value and (found := _prefix(value)):
            return found[0], data
    return _prefix(data)


def _prefix(data: bytes) -> tuple[SchemaId, bytes] | None:
    # Ids are positive 32-bit integers. Asked for another, a registry does not say "unknown".
    if len(data) >= 5 and data[0] == 0 and data[1] < 0x80:
        return int.from_bytes(data[1:5], "big"), data[5:]
    if len(data) >= 17 and data[0] == 1:
        return str(UUID(bytes=data[1:17])), data[17:]
    return None


class Unframer:
    def __init__(self, schemas: Schemas, limits: Limits) -> None:
        self._schemas = schemas
        self._nesting = limits.nesting
        self._json = Documents("json", Any, "a document", limits.nesting).decode_any
        self._readers: dict[SchemaId, AvroReader | str | None] = {}

    def decode(self, schema_id: SchemaId, payload: bytes) -> Any:
        avro = self.avro_reader(schema_id)
        return avro.decode(payload) if avro else self._json(payload)

    def avro_reader(self, schema_id: SchemaId) -> AvroReader | None:
        """None for JSON. Raises RecordError, or PendingError until the registry has answered."""
        if schema_id not in self._readers:
            if len(self._readers) >= _MAX_READERS:
                self._readers.clear()
            self._readers[schema_id] = self._reader(schema_id)
        if isinstance(found := self._readers[schema_id], str):
            raise RecordError(f"schema {schema_id} is {found}")
        return found

    def _reader(self, schema_id: SchemaId) -> AvroReader | str | None:
        """Or why the schema will never do."""
        schema = self._schemas.find(schema_id)
        if schema is None:
            raise RecordError(f"the schema registry has no schema {schema_id}")
        if schema.kind == "JSON":
            return None
        if schema.kind != "AVRO":
            return f"{schema.kind[:20]}, and only Avro and JSON Schema are read"
        try:
            return AvroReader(schema.text, schema.references, self._nesting)
        except RecordError as error:
            return str(error)
