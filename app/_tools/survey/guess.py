"""From a sample of a topic to streams that can count it."""

import contextlib
from collections import Counter
from typing import Any

from sketchpipe.app._intake.advice import apparent_format, is_numbers
from sketchpipe.app._intake.framing import KEY_HEADER, VALUE_HEADER, Unframer, split
from sketchpipe.app._intake.headers import header_format
from sketchpipe.app._intake.records import Record
from sketchpipe.app._tools.survey.fields import Proposal, propose
from sketchpipe.app._tools.survey.trial import Patient
from sketchpipe.schemas._records import Documents
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConfigError, RecordError

_OWN_SHAPES = {
    "rows": ({"indices", "values"},),
    "items": ({"item", "weight"}, {"items", "weights"}),
}


def guess_format(records: list[Record]) -> str:
    votes = Counter(filter(None, map(_format, records)))
    if not votes:
        raise ConfigError("the records are in no format that sketchpipe knows: try --format")
    # Words such as 404 and true are also JSON, and a lone number is no JSON row.
    scalars = sum(
        _format(r) == "json" and (r.value or b"").lstrip()[:1] not in b'[{"' for r in records
    )
    votes.update({"json": -scalars, "text": scalars})
    return votes.most_common(1)[0][0]


def guess_streams(
    records: list[Record], format: str, limits: Limits, schemas: Patient | None
) -> list[Proposal]:
    unframer = Unframer(schemas, limits) if schemas else None
    framed_keys = unframer and _mostly([_has_framed_key(r, unframer) for r in records if r.key])
    proposals = []
    for kind, settings, options in _proposals(records, format, limits, unframer):
        common = {"format": format}
        if framed_keys and "key_field" not in settings:
            common["key_format"] = "registry"
            options = {name: value for name, value in options.items() if name != "key_field"}
        proposals.append(Proposal(kind, common | settings, options))
    return proposals


def _proposals(
    records: list[Record], format: str, limits: Limits, unframer: Unframer | None
) -> list[Proposal]:
    rows, items = [Proposal("rows", {}, {})], [Proposal("items", {}, {})]
    values = [record.value or b"" for record in records]
    if format in ("float32", "float64", "npy"):
        return rows
    if format == "text":
        numbers = _mostly([is_numbers(value) for value in values])
        return rows if numbers and any(b"," in v or b"." in v for v in values) else items
    documents = _documents(records, format, limits, unframer)
    objects = [document for document in documents if type(document) is dict]
    if len(objects) * 2 <= len(documents):
        numeric = [type(d) is list and not any(type(e) is str for e in d) for d in documents]
        return rows if _mostly(numeric) else items
    for kind, shapes in _OWN_SHAPES.items():
        if _mostly([any(shape <= set(o) for shape in shapes) for o in objects]):
            return [Proposal(kind, {}, {})]
    return propose(objects, keyed=_mostly([bool(record.key) for record in records]))


def _documents(
    records: list[Record], format: str, limits: Limits, unframer: Unframer | None
) -> list[Any]:
    plain = format in ("json", "msgpack") and Documents(format, Any, "a document", limits.nesting)
    documents, failure = [], "the values are not framed with the id of a schema"
    for record in records:
        try:
            if plain:
                documents.append(plain.decode_any(record.value or b""))
            elif unframer and (frame := split(record, record.value or b"", VALUE_HEADER)):
                documents.append(unframer.decode(*frame))
        except RecordError as error:
            failure = str(error)
    if not documents:
        raise ConfigError(f"no sampled record can be read as {format}: {failure}")
    return documents


def _format(record: Record) -> str | None:
    apparent = apparent_format(record)
    with contextlib.suppress(RecordError):
        return apparent if apparent == "json-schema" else header_format(record) or apparent
    return apparent


def _has_framed_key(record: Record, unframer: Unframer) -> bool:
    with contextlib.suppress(RecordError):
        if frame := split(record, record.key or b"", KEY_HEADER):
            unframer.decode(*frame)
            return True
    return False


def _mostly(verdicts: list[bool]) -> bool:
    return sum(verdicts) * 2 > len(verdicts)
