"""Protobuf's compiled schemas: those of a registry, and descriptor sets."""

import contextlib
import importlib
import re
from base64 import b64decode
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import RecordError

NOT_INSTALLED = "the protobuf library is not installed: pip install 'sketchpipe[protobuf]'"

_MAX_SCHEMA_CHARACTERS = 2**22
_MAX_INDEXES = 100
# A registry knows these without references.
_GOOGLE_FILE = re.compile(r"google/(protobuf|type)/(\w+)\.proto")
_DECIMAL_FILE = re.compile(r"confluent/types?/decimal\.proto")


def registered_file(schema: str, references: Mapping[str, str]) -> Any:
    """Build a file from base64 file descriptors, with references by name. Raises RecordError."""
    try:
        from google.protobuf.descriptor_pb2 import FileDescriptorProto
        from google.protobuf.message import DecodeError
    except ImportError:
        raise RecordError(f"PROTOBUF, and {NOT_INSTALLED}") from None
    if sum(map(len, (schema, *references.values()))) > _MAX_SCHEMA_CHARACTERS:
        raise RecordError(f"PROTOBUF of more than {_MAX_SCHEMA_CHARACTERS} characters")
    files = []
    for name, text in (*references.items(), ("<schema>", schema)):
        try:
            files.append(FileDescriptorProto.FromString(b64decode(text, validate=True)))
        except (ValueError, DecodeError):
            raise RecordError(
                "PROTOBUF as source, which the registry did not compile for format=serialized: "
                "set protobuf_descriptor and protobuf_message"
            ) from None
        files[-1].name = name
    try:
        return _pool(files).FindFileByName("<schema>")
    except ValueError as error:
        raise RecordError(f"not usable PROTOBUF: {error}") from None


def described_message(descriptor_set: bytes, name: str) -> Any:
    """The message type `name` in a descriptor set. Raises ValueError, which names the setting."""
    from google.protobuf.descriptor_pb2 import FileDescriptorSet
    from google.protobuf.message import DecodeError

    try:
        if not (files := FileDescriptorSet.FromString(descriptor_set).file):
            raise ValueError("it is empty")
        pool = _pool(files)
    except (DecodeError, ValueError) as error:
        raise ValueError(
            f"protobuf_descriptor is not a whole descriptor set ({error}): make one with "
            "`protoc --include_imports --descriptor_set_out=FILE`"
        ) from None
    known = [found for file in files for found in _names(file.package, file.message_type)]
    if name.removeprefix(".") not in known:
        hint = suggestion(name, known[:200]) if known else "it has none"
        hint = next((f"did you mean {k!r}?" for k in known if k.endswith(f".{name}")), hint)
        raise ValueError(f"protobuf_message {quoted(name)} is not in the descriptor set: {hint}")
    return pool.FindMessageTypeByName(name.removeprefix("."))


def message_indexes(data: bytes) -> tuple[tuple[int, ...], int]:
    """Which message of its file a value is, and how many bytes say so. Raises RecordError."""
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(data[: 3 * _MAX_INDEXES]):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            if number & 1:  # Negative, in zigzag.
                break
            numbers.append(number >> 1)
            # The first number is the count of indexes. A count of 0 means message 0.
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), at + 1
            number = shift = 0
    raise RecordError("not valid Protobuf: the message indexes after the schema's id are damaged")


def indexed_message(file: Any, indexes: tuple[int, ...]) -> Any:
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    described = FileDescriptorProto.FromString(file.serialized_pb)
    name, messages = described.package, described.message_type
    for index in indexes:
        if index >= len(messages):
            raise RecordError(f"not valid Protobuf: its schema has no message {list(indexes)}")
        name, messages = f"{name}.{messages[index].name}", messages[index].nested_type
    return file.pool.FindMessageTypeByName(name.removeprefix("."))


def _names(package: str, messages: Iterable[Any]) -> Iterator[str]:
    for message in messages:
        yield (name := f"{package}.{message.name}".removeprefix("."))
        yield from _names(name, message.nested_type)


def _pool(files: Iterable[Any]) -> Any:
    from google.protobuf.descriptor_pool import DescriptorPool

    pool, by_name, added = DescriptorPool(), {file.name: file for file in files}, set()

    def add(name: str) -> None:
        if name not in added:
            added.add(name)
            file = by_name[name] if name in by_name else _built_in(name)
            for dependency in file.dependency:
                add(dependency)
            pool.AddSerializedFile(file.SerializeToString())

    try:
        for name in by_name:
            add(name)
    except (TypeError, KeyError, RecursionError) as error:
        raise ValueError(str(error)[:200]) from None
    return pool


def _built_in(name: str) -> Any:
    """A well-known import. Any other is taken as empty, which works if it only has options."""
    from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    if found := _GOOGLE_FILE.fullmatch(name):
        with contextlib.suppress(ImportError):
            module = importlib.import_module(f"google.{found[1]}.{found[2]}_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    file = FileDescriptorProto(name=name, syntax="proto3")
    if _DECIMAL_FILE.fullmatch(name):
        file.package = "confluent.type"
        fields = file.message_type.add(name="Decimal").field
        fields.add(name="value", number=1, type=Field.TYPE_BYTES, label=Field.LABEL_OPTIONAL)
        fields.add(name="scale", number=3, type=Field.TYPE_INT32, label=Field.LABEL_OPTIONAL)
    return file
