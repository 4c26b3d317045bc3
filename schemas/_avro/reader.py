"""Avro's binary encoding, read without trusting it.

The usual libraries loop as often as a record says, so ten bytes can declare 2**60 nulls, and they
recurse as deep as it says. Here a length is compared with the bytes that are left, depth is
limited, and a record yields at most a few values for each of its bytes.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any

from sketchpipe.schemas._avro.types import AvroType, parse_schema
from sketchpipe.schemas.errors import RecordError

# A record may have this many values beyond those per byte, since nulls and records take no bytes.
_FREE_VALUES = 1024
_VALUES_PER_BYTE = 4
_PACKED = {"float": "f", "double": "d"}


def max_values(size: Any) -> Any:
    """How many values a record of `size` bytes may hold. `size` may be an array."""
    return _FREE_VALUES + _VALUES_PER_BYTE * size


class _Budget:
    """The depth and the number of values that are left for one record."""

    __slots__ = ("depth", "values")

    def __init__(self, depth: int, values: int) -> None:
        self.depth = depth
        self.values = values


# Takes the bytes and a position; returns a value and the position after it.
_Read = Callable[[bytes, int, _Budget], tuple[Any, int]]


class AvroReader:
    """Reads what was written with one schema. It raises nothing but RecordError."""

    def __init__(
        self, schema: str, references: Sequence[str], max_nesting: int, framed: bool = False
    ) -> None:
        """`references` define the named types that `schema` uses, each before its users."""
        self._max_nesting = max_nesting
        try:
            self.type = parse_schema(schema, references)
            self._read = _Compiler().compile_all(self.type)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise RecordError(f"not a usable Avro schema: {cause[:200]}") from None
        self.is_raw = framed and self.type.kind == "bytes"
        """Where the schema is just bytes, Confluent's serializers write them with no length."""
        if self.is_raw:
            self._read = _logical(_rest, self.type.convert) if self.type.convert else _rest

    def decode(self, data: bytes) -> Any:
        budget = _Budget(self._max_nesting, max_values(len(data)))
        try:
            value, end = self._read(data, 0, budget)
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
        self._compiled: dict[AvroType, _Read] = {}
        self._unfilled: list[tuple[AvroType, list[tuple[str, _Read]]]] = []

    def compile_all(self, root: AvroType) -> _Read:
        read = self._compile(root)
        # A record's fields come after the record, since they may refer to it.
        while self._unfilled:
            record, fields = self._unfilled.pop()
            fields += zip(record.names, map(self._compile, record.parts), strict=True)
        return read

    def _compile(self, node: AvroType) -> _Read:
        if node not in self._compiled:
            plain = self._plain(node)
            self._compiled[node] = _logical(plain, node.convert) if node.convert else plain
        return self._compiled[node]

    def _plain(self, node: AvroType) -> _Read:
        match node.kind:
            case "union":
                return _union(list(map(self._compile, node.parts)))
            case "array":
                return _array(self._compile(node.parts[0]), _PACKED.get(node.parts[0].kind, ""))
            case "map":
                return _map(self._compile(node.parts[0]))
            case "enum":
                return _enum(node.names)
            case "fixed":
                return _fixed(node.size)
            case "record":
                self._unfilled.append((node, []))
                return _record(self._unfilled[-1][1], node.aliases)
        return _PRIMITIVES[node.kind]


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


def _rest(data: bytes, at: int, _: object) -> tuple[bytes, int]:
    return data[at:], len(data)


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
    def read(data: bytes, at: int, budget: _Budget) -> tuple[Any, int]:
        index, at = _long(data, at)
        if not 0 <= index < len(branches):
            raise ValueError(f"a union has no branch {index}")
        return branches[index](data, at, budget)

    return read


def _logical(plain: _Read, convert: Callable[[Any], Any]) -> _Read:
    def read(data: bytes, at: int, budget: _Budget) -> tuple[Any, int]:
        value, at = plain(data, at, budget)
        try:
            return convert(value), at
        except (ValueError, ArithmeticError):
            # Such as a timestamp of the largest long, for "never". Keep the plain value: it is an
            # error only if a stream reads this field.
            return value, at

    return read


def _enter(budget: _Budget, values: int) -> None:
    budget.depth -= 1
    budget.values -= values
    if budget.depth < 0:
        raise RecursionError
    if budget.values < 0:
        raise ValueError("it declares more values than its bytes can hold")


def _record(fields: list[tuple[str, _Read]], aliases: list[tuple[str, str]]) -> _Read:
    def read(data: bytes, at: int, budget: _Budget) -> tuple[Any, int]:
        _enter(budget, len(fields) + len(aliases))
        record: dict[str, Any] = {}
        for name, field in fields:
            record[name], at = field(data, at, budget)
        for alias, name in aliases:
            record.setdefault(alias, record[name])
        budget.depth += 1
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

    def read(data: bytes, at: int, budget: _Budget) -> tuple[Any, int]:
        items: list[Any] = []
        while True:
            count, at = _block(data, at)
            if not count:
                return items, at
            _enter(budget, count)
            if packed:
                items += struct.unpack_from(f"<{count}{packed}", data, at)
                at += count * size
            else:
                for _ in range(count):
                    value, at = item(data, at, budget)
                    items.append(value)
            budget.depth += 1

    return read


def _map(value: _Read) -> _Read:
    def read(data: bytes, at: int, budget: _Budget) -> tuple[Any, int]:
        entries: dict[str, Any] = {}
        while True:
            count, at = _block(data, at)
            if not count:
                return entries, at
            _enter(budget, count)
            for _ in range(count):
                name, at = _string(data, at)
                entries[name], at = value(data, at, budget)
            budget.depth += 1

    return read
