"""Protobuf messages as documents. The library is an extra, so it is imported when first needed."""

import contextlib
from collections.abc import Callable, Container
from datetime import UTC, date, datetime, timedelta
from typing import Any

from sketchpipe.schemas._avro import decimal_of
from sketchpipe.schemas._records.scalars import label
from sketchpipe.schemas.errors import RecordError

TIMESTAMP = "google.protobuf.Timestamp"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")


def _json_value(value: Any) -> Any:
    kind = value.WhichOneof("kind")
    found = None if kind in (None, "null_value") else getattr(value, kind)
    return document_of(found, None) if kind in ("struct_value", "list_value") else found


def _decimal(message: Any) -> Any:
    if abs(message.scale) > 1000:
        raise ValueError
    return decimal_of(message.scale, message.value)


# Messages that stand for one value.
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{name}Value": lambda wrapper: wrapper.value for name in _WRAPPED},
    TIMESTAMP: lambda at: _EPOCH + timedelta(seconds=at.seconds, microseconds=at.nanos // 1000),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 1e9,
    "google.protobuf.Value": _json_value,
    "google.protobuf.ListValue": lambda listed: list(map(_json_value, listed.values)),
    "google.protobuf.Struct": lambda held: {n: _json_value(v) for n, v in held.fields.items()},
    "google.type.Date": lambda day: date(day.year, day.month, day.day),
    "confluent.type.Decimal": _decimal,
}


class ProtobufReader:
    """Reads one type of message. The library refuses more than 100 levels of nesting."""

    def __init__(self, descriptor: Any, names: Container[str] | None) -> None:
        """Fields whose names are not among `names` are left null, which bounds the work."""
        from google.protobuf.message import DecodeError
        from google.protobuf.message_factory import GetMessageClass

        self.descriptor, self.names = descriptor, names
        self.parse: Callable[[bytes], Any] = GetMessageClass(descriptor).FromString
        self.refusal: type[Exception] = DecodeError

    def decode(self, data: bytes) -> Any:
        try:
            return document_of(self.parse(data), self.names, listed=False)
        except (self.refusal, ValueError, RecursionError):
            raise RecordError(f"not valid Protobuf of {self.descriptor.full_name}") from None


def is_plain_message(field: Any) -> bool:
    """Whether the field holds messages that become objects."""
    held = field.message_type
    return held is not None and held.full_name not in _WELL_KNOWN and not is_map(field)


def is_well_known(descriptor: Any) -> bool:
    return descriptor.full_name in _WELL_KNOWN


def is_map(field: Any) -> bool:
    return field.message_type is not None and field.message_type.GetOptions().map_entry


def is_repeated(field: Any) -> bool:
    if hasattr(field, "is_repeated"):  # It replaced `label` in version 6.
        return bool(field.is_repeated)
    return bool(field.label == field.LABEL_REPEATED)


def may_be_null(field: Any) -> bool:
    """A plain field of proto3 is never null: a writer leaves out its zero."""
    return bool(field.has_presence and not field.has_default_value)


def document_of(message: Any, names: Container[str] | None, listed: bool = True) -> Any:
    """The message as a document.

    Outside lists, a field that is not read is kept as null, so that an error about a misspelt field
    can suggest its name.
    """
    descriptor = message.DESCRIPTOR
    if convert := _WELL_KNOWN.get(descriptor.full_name):
        with contextlib.suppress(ValueError, ArithmeticError, AttributeError, TypeError):
            return convert(message)
    document = {}
    for field in descriptor.fields:
        if names is None or field.name in names:
            document[field.name] = value_of(message, field, names, listed)
        elif not listed:
            document[field.name] = None
    return document


def value_of(message: Any, field: Any, names: Container[str] | None, listed: bool = True) -> Any:
    value = getattr(message, field.name)
    if is_map(field):
        held = field.message_type.fields_by_name["value"]
        return {label(name): _single(value[name], held, names, True) for name in value}
    if is_repeated(field):
        if field.message_type is None and field.enum_type is None:
            return list(value)
        return [_single(entry, field, names, True) for entry in value]
    if may_be_null(field) and not message.HasField(field.name):
        return None
    return _single(value, field, names, listed)


def _single(value: Any, field: Any, names: Container[str] | None, listed: bool) -> Any:
    if field.message_type is not None:
        return document_of(value, names, listed)
    if field.enum_type is not None and (known := field.enum_type.values_by_number.get(value)):
        return known.name
    return value
