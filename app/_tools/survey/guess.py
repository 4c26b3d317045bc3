"""From a sample of a topic to streams that can count it."""

import contextlib
from collections import Counter
from typing import Any

from sketchpipe.app._intake.advice import apparent_format, is_numbers
from sketchpipe.app._intake.framing import VALUE_HEADER, Unframer, split
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._intake.headers import header_format
from sketchpipe.app._intake.records import Record
from sketchpipe.app._tools.survey.fields import Proposal, propose
from sketchpipe.app._tools.survey.keys import guess_key_format
from sketchpipe.app._tools.survey.roles import dim_of
from sketchpipe.app._tools.survey.trial import BlockingSchemas
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import avro_time_unit, is_encoded
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConfigError, RecordError

_SCHEMA_FORMATS = {"AVRO": "avro", "JSON": "json-schema", "PROTOBUF": "protobuf"}
_OWN_SHAPES = {
    "rows": ({"indices", "values"},),
    "items": ({"item", "weight"}, {"items", "weights"}),
}


def guess_format(records: list[Record]) -> str:
    votes = Counter(filter(None, map(_format, records)))
    if not votes:
        raise ConfigError(
            "the records are in no format that sketchpipe knows: try --format, "
            "or for Protobuf with no registry, "
            "--protobuf-descriptor and --protobuf-message"
        )
    # Words such as 404 and true are also JSON, and a lone number is no JSON row.
    scalars = sum(
        _format(r) == "json" and (r.value or b"").lstrip()[:1] not in b'[{"' for r in records
    )
    votes.update({"json": -scalars, "text": scalars})
    return votes.most_common(1)[0][0]


def framed_format(records: list[Record], schemas: BlockingSchemas) -> str | None:
    """The format, from the type of the first schema that a value names."""
    frames = (split(record, record.value or b"", VALUE_HEADER) for record in records)
    schema = (frame := next(filter(None, frames), None)) and schemas.find(frame.schema_id)
    return _SCHEMA_FORMATS.get(schema.kind) if schema else None


def guess_streams(
    records: list[Record],
    given: dict[str, Any],
    limits: Limits,
    schemas: BlockingSchemas | None,
    framed_keys: bool,
) -> list[Proposal]:
    """`given` has the format, and what else is needed to decode a value."""
    unframer = Unframer(schemas, limits) if schemas else None
    key_format = guess_key_format(records, unframer if framed_keys else None)
    proposals = []
    for kind, settings, options, note in _proposals(records, given, limits, schemas):
        if key_format and "key_field" not in settings:
            settings = {"key_format": key_format} | settings
            options = {name: value for name, value in options.items() if name != "key_field"}
        proposals.append(Proposal(kind, given | settings, options, note))
    return proposals


def _proposals(
    records: list[Record], given: dict[str, Any], limits: Limits, schemas: BlockingSchemas | None
) -> list[Proposal]:
    rows, items = [Proposal("rows", {"center": True}, {})], [Proposal("items", {}, {})]
    values, format = [record.value or b"" for record in records], given["format"]
    if format in ("float32", "float64", "npy"):
        return rows
    if format == "text":
        numbers = _mostly([is_numbers(value) for value in values])
        return rows if numbers and any(b"," in v or b"." in v for v in values) else items
    documents = _documents(records, given, limits, schemas)
    objects = [d for d in documents if type(d[0] if type(d) is list and d else d) is dict]
    if len(objects) * 2 <= len(documents):
        return rows if _mostly(list(map(_is_row, documents))) else items
    for kind, shapes in _OWN_SHAPES.items():
        if _mostly([type(o) is dict and any(shape <= set(o) for shape in shapes) for o in objects]):
            return [Proposal(kind, {}, {})]  # Sparse rows are mostly counts, and stay uncentred.
    avro = (
        _avro_reader(records[0], Unframer(schemas, limits))
        if schemas and format == "avro"
        else None
    )
    keyed = _mostly([bool(record.key) for record in records])
    return propose(objects, keyed, lambda path: avro_time_unit(avro.type, path) if avro else None)


def _is_row(document: Any) -> bool:
    if type(document) is list:
        return not any(type(entry) is str for entry in document)
    return is_encoded(document) and dim_of(document) > 0


def _documents(
    records: list[Record], given: dict[str, Any], limits: Limits, schemas: BlockingSchemas | None
) -> list[Any]:
    # Any key_field makes the reader decode whole documents.
    stream = StreamConfig(name="sample", topic="", key_field="key", **given)
    reader = GeneralReader(stream, limits, schemas, whole=True)
    documents, failure = [], "a content-type header gives another format"
    for record in records:
        try:
            if document := reader.document(record):
                documents.append(document.content)
        except RecordError as error:
            failure = str(error)
    if not documents:
        raise ConfigError(f"no sampled record can be read as {given['format']}: {failure}")
    return documents


def _avro_reader(record: Record, unframer: Unframer) -> AvroReader | None:
    with contextlib.suppress(RecordError):
        if frame := split(record, record.value or b"", VALUE_HEADER):
            reader = unframer.open(frame)[0]
            return reader if isinstance(reader, AvroReader) else None
    return None


def _format(record: Record) -> str | None:
    apparent = apparent_format(record)
    with contextlib.suppress(RecordError):
        named, is_document = (
            header_format(record),
            (record.value or b"").lstrip().startswith((b"{", b"[")),
        )
        # Some producers label whatever they send as plain text.
        if apparent != "json-schema" and not (
            named == "text" and apparent == "json" and is_document
        ):
            return named or apparent
    return apparent


def _mostly(verdicts: list[bool]) -> bool:
    return sum(verdicts) * 2 > len(verdicts)
