"""Avro's binary encoding, read without trusting it.

The usual libraries loop as often as a record says, so ten bytes can declare 2**60 nulls, and they
recurse as deep as it says. Here a length is compared with the bytes that are left, depth is
limited, and a record yields at most a few values for each of its bytes.
"""

import json
import struct
from collections.abc import Callable, Sequence
from typing import Any

from sketchpipe.schemas._avro.logical import converter
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.errors import RecordError

_MAX_SCHEMA_CHARACTERS = 2**20
# Nulls and records take no bytes of their own.
_FREE_VALUES = 1024
_VALUES_PER_BYTE = 4
_PACKED = {"float": "f", "double": "d"}


class _Allowance:
    """What one record may still use."""

    __slots__ = ("depth", "values")

    def __init__(self, depth: int, values: int) -> None:
        self.depth = depth
        self.values = values


# Takes the bytes and a position; returns a value and the position after it.
_Read = Callable[[bytes, int, _Allowance], tuple[Any, int]]


class AvroReader:
    """Reads what was written with one schema. It raises nothing but RecordError."""

    def __init__(self, schema: str, references: Sequence[str], max_nesting: int) -> None:
        """`references` define the named types that `schema` uses, each before its users."""
        self._max_nesting = max_nesting
        compiler = _Compiler()
        try:
            if sum(map(len, (*references, schema))) > _MAX_SCHEMA_CHARACTERS:
                raise ValueError(f"it is longer than {_MAX_SCHEMA_CHARACTERS} characters")
            for text in (*references, schema):
                self._read = compiler.compile(json.loads(text), "")
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise RecordError(f"not a usable Avro schema: {cause[:200]}") from None

    def decode(self, data: bytes) -> Any:
        allowance = _Allowance(self._max_nesting, _FREE_VALUES + _VALUES_PER_BYTE * len(data))
        try:
            value, end = self._read(data, 0, allowance)
        except RecursionError:
            raise RecordError(f"nested deeper than limits.nesting ({self._max_nesting})") from None
        except (IndexError, struct.error):
            raise RecordError("not valid Avro: it ends too soon") from None
        except ValueError as error:
            raise RecordError(f"not valid Avro: {str(error)[:200]}") from None
        if end != len(data):
            raise RecordError(f"not valid Avro: {len(data) - end} bytes are left over")
        return value


class _Compiler:
    def __init__(self) -> None:
        self._named: dict[str, _Read] = {}

    def compile(self, schema: Any, namespace: str) -> _Read:
        if isinstance(schema, str):
            for name in (f"{namespace}.{schema}", schema):
                if found := _PRIMITIVES.get(name) or self._named.get(name):
                    return found
            raise ValueError(f"unknown type {quoted(schema)}")
        if isinstance(schema, list):
            return _union([self.compile(branch, namespace) for branch in schema])
        kind = schema["type"]
        if kind == "array":
            items = self.compile(schema["items"], namespace)
            return _array(
                items, next((c for n, c in _PACKED.items() if _PRIMITIVES[n] is items), "")
            )
        if kind == "map":
            return _map(self.compile(schema["values"], namespace))
        if kind not in ("record", "error", "enum", "fixed"):
            return _logical(self.compile(kind, namespace), schema)
        name = schema["name"]
        if "." not in name and (namespace := schema.get("namespace", namespace)):
            name = f"{namespace}.{name}"
        if kind == "enum":
            self._named[name] = _enum([str(symbol) for symbol in schema["symbols"]])
        elif kind == "fixed":
            self._named[name] = _logical(_fixed(schema["size"]), schema)
        else:
            # Named before its fields are compiled, since they may refer to it.
            fields: list[tuple[str, _Read]] = []
            aliases: list[tuple[str, str]] = []
            self._named[name] = _record(fields, aliases)
            for field in schema["fields"]:
                label = str(field["name"])
                fields.append((label, self.compile(field["type"], name.rpartition(".")[0])))
                aliases += [(str(alias), label) for alias in field.get("aliases") or ()]
        return self._named[name]


def _long(data: bytes, at: int, _: object = None) -> tuple[int, int]:
    number = byte = data[at]
    if byte > 0x7F:
        number, shift = byte & 0x7F, 7
        while byte > 0x7F:
            if shift > 63:
                raise ValueError("an integer is longer than ten bytes")
            at += 1
            byte = data[at]
            number |= (byte & 0x7F) << shift
            shift += 7
        if number >> 64:
            raise ValueError("an integer is wider than 64 bits")
    return (number >> 1) ^ -(number & 1), at + 1


def _bytes(data: bytes, at: int, _: object = None) -> tuple[bytes, int]:
    size, at = _long(data, at)
    if not 0 <= size <= len(data) - at:
        raise ValueError(f"it declares {size} bytes where {len(data) - at} are left")
    return data[at : at + size], at + size


def _string(data: bytes, at: int, _: object = None) -> tuple[str, int]:
    first = data[at]
    if not first & 0x81 and (end := at + 1 + (first >> 1)) <= len(data):  # Under 64 bytes.
        return data[at + 1 : end].decode(), end
    raw, at = _bytes(data, at)
    return raw.decode(), at


def _boolean(data: bytes, at: int, _: object) -> tuple[bool, int]:
    if data[at] > 1:
        raise ValueError(f"a boolean is {data[at]}")
    return data[at] == 1, at + 1


def _real(code: str) -> _Read:
    unpack, size = struct.Struct(f"<{code}").unpack_from, struct.calcsize(code)
    return lambda data, at, _: (unpack(data, at)[0], at + size)


_PRIMITIVES: dict[str, _Read] = {
    "null": lambda data, at, _: (None, at),
    "boolean": _boolean,
    "int": _long,
    "long": _long,
    "bytes": _bytes,
    "string": _string,
    **{name: _real(code) for name, code in _PACKED.items()},
}


def _fixed(size: int) -> _Read:
    if type(size) is not int or size < 0:
        raise ValueError("the size of a fixed must be a whole number")

    def read(data: bytes, at: int, _: object) -> tuple[Any, int]:
        if at + size > len(data):
            raise IndexError
        return data[at : at + size], at + size

    return read


def _enum(symbols: list[str]) -> _Read:
    def read(data: bytes, at: int, _: object) -> tuple[Any, int]:
        index, at = _long(data, at)
        if not 0 <= index < len(symbols):
            raise ValueError(f"an enum has no symbol {index}")
        return symbols[index], at

    return read


def _union(branches: list[_Read]) -> _Read:
    def read(data: bytes, at: int, allowance: _Allowance) -> tuple[Any, int]:
        index, at = _long(data, at)
        if not 0 <= index < len(branches):
            raise ValueError(f"a union has no branch {index}")
        return branches[index](data, at, allowance)

    return read


def _logical(plain: _Read, schema: dict[str, Any]) -> _Read:
    if (convert := converter(schema)) is None:
        return plain

    def read(data: bytes, at: int, allowance: _Allowance) -> tuple[Any, int]:
        value, at = plain(data, at, allowance)
        try:
            return convert(value), at
        except (ValueError, ArithmeticError):
            # Such as the largest long for "never". It matters only if a stream reads this field.
            return value, at

    return read


def _enter(allowance: _Allowance, values: int) -> None:
    allowance.depth -= 1
    allowance.values -= values
    if allowance.depth < 0:
        raise RecursionError
    if allowance.values < 0:
        raise ValueError("it declares more values than its bytes can hold")


def _record(fields: list[tuple[str, _Read]], aliases: list[tuple[str, str]]) -> _Read:
    def read(data: bytes, at: int, allowance: _Allowance) -> tuple[Any, int]:
        _enter(allowance, len(fields) + len(aliases))
        record: dict[str, Any] = {}
        for name, field in fields:
            record[name], at = field(data, at, allowance)
        for alias, name in aliases:
            record.setdefault(alias, record[name])
        allowance.depth += 1
        return record, at

    return read


def _block(data: bytes, at: int) -> tuple[int, int]:
    """The number of entries in the next block of an array or a map."""
    count, at = _long(data, at)
    if count < 0:  # The block's size in bytes follows, for readers that skip it.
        count, at = -count, _long(data, at)[1]
    if count > len(data) - at + _FREE_VALUES:
        raise ValueError(f"it declares {count} entries where {len(data) - at} bytes are left")
    return count, at


def _array(item: _Read, packed: str) -> _Read:
    size = struct.calcsize(packed)

    def read(data: bytes, at: int, allowance: _Allowance) -> tuple[Any, int]:
        items: list[Any] = []
        while True:
            count, at = _block(data, at)
            if not count:
                return items, at
            _enter(allowance, count)
            if packed:
                items += struct.unpack_from(f"<{count}{packed}", data, at)
                at += count * size
            else:
                for _ in range(count):
                    value, at = item(data, at, allowance)
                    items.append(value)
            allowance.depth += 1

    return read


def _map(value: _Read) -> _Read:
    def read(data: bytes, at: int, allowance: _Allowance) -> tuple[Any, int]:
        entries: dict[str, Any] = {}
        while True:
            count, at = _block(data, at)
            if not count:
                return entries, at
            _enter(allowance, count)
            for _ in range(count):
                name, at = _string(data, at)
                entries[name], at = value(data, at, allowance)
            allowance.depth += 1

    return read
