"""Picking a layout's fields out of JSON or msgpack, with a decoder that skips all the others."""

import struct
from collections.abc import Callable
from functools import lru_cache
from itertools import chain, starmap
from operator import attrgetter, itemgetter
from types import GenericAlias
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from sketchpipe.app._intake import vectors
from sketchpipe.app._intake.arrays import Floats, Lists, attempted, flattened, lengths_of, subset
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import EACH, Field, Kind, Layout, Node, Picked, Steps
from sketchpipe.app._intake.nesting import shallow_places
from sketchpipe.schemas._records import Documents, parser

_TYPES: dict[Kind, Any] = {
    "text": str,
    "integer": Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)],
    "number": float,
    "epoch": float,
    "moment": Any,
    "any": Any,
    "null": None,
    "raw": msgspec.Raw,
}
_NOTHING = Annotated[int, Meta(ge=1, le=0)]


class StructPicker:
    """Raises ValueError if msgspec cannot match one of the names, such as one with a quote."""

    def __init__(self, layout: Layout, format: str, max_nesting: int) -> None:
        self._fields, self._format, self._max_nesting = layout.fields, format, max_nesting
        self._documents = Documents(format, Any, "a document", max_nesting)
        self._long_row = None
        if layout.long_row and format == "json" and vectors.AVAILABLE:
            self._long_row = next(field for field in layout.fields if field.role == "row")
            if self._long_row.steps[-1:] == (EACH,):
                self._long_row = None
        self._attributes: dict[Steps, str] = {}
        shape = self._shape(layout.tree(), (), "")
        sized = (f.is_list or f.is_repeated or f.kind in ("moment", "any") for f in layout.fields)
        if format == "msgpack" and not any(sized):
            # Nothing is allocated by a declared length, so no lengths need checking first.
            self._decode: Callable[[bytes], Any] = msgspec.msgpack.Decoder(shape).decode
        else:
            self._decode = parser(format, shape)

    def pick(self, values: list[bytes], longest: int) -> Picked:
        if len(self._fields) == 1 and not (self._fields[0].steps or self._fields[0].path):
            return self._pick_bare(self._fields[0], values)
        places = np.arange(len(values))
        if self._long_row:
            places, values, rows = vectors.cut_out(values, str(self._long_row.steps[-1]))
            longest = max(map(len, values), default=0)
        fitting = shallow_places(values, longest, self._format, self._max_nesting, self._documents)
        decoded, documents = attempted(self._decode, subset(values, fitting))
        fitting = fitting[decoded]
        columns: dict[str, Any] = {}
        if self._long_row:
            columns["row"] = _doubles(subset(rows, fitting))
            if self._long_row.is_repeated:
                columns["row"] = Lists(columns["row"], np.ones_like(fitting))
        for field in self._fields:
            if field.role == "column" and "column" not in columns:
                columns["column"] = self._matrix(documents)
            elif field.name not in columns:
                columns[field.name] = self._read(field, documents)
        return Picked(places[fitting], columns)

    def _pick_bare(self, field: Field, values: list[bytes]) -> Picked:
        """The document is the field, so its type bounds the nesting."""
        decode = self._decode
        if field.role == "rows":
            places, matrices = attempted(lambda value: _flattened(decode(value)), values)
            return Picked(places, {"rows": _matrices(matrices)})
        if field.kind == "any":  # Bytes that hold a row.
            decode = parser(self._format, bytes)
        if field.role != "row":
            places, found = attempted(decode, values)
            return Picked(places, {field.role: column_of(field, found)})
        # Packing each row at once keeps its floats in the cache.
        parse = vectors.row_parser() if self._long_row else lambda value: _packed(decode(value))
        places, rows = attempted(parse, values)
        return Picked(places, {"row": _doubles(rows)})

    def _read(self, field: Field, documents: list[Any]) -> Any:
        values, counts = documents, None
        for number, way in enumerate(self._attributes[field.steps].split("[]")):
            if number:
                values, counts = flattened(values, counts)
            if way:
                values = _getter(way.removeprefix("."))(values)
        column = column_of(field, values)
        return column if counts is None else Lists(column, counts)

    def _matrix(self, documents: list[Any]) -> Floats:
        names = [self._attributes[field.steps] for field in self._fields if field.role == "column"]
        if len(names) == 1:
            return np.array(list(map(attrgetter(*names), documents)), float).reshape(-1, 1)
        parent, dot, _ = names[0].rpartition(".")
        if documents and names == [f"{parent}{dot}f{number}" for number in range(len(names))]:
            # The first fields of one struct, which gives them all in one call.
            holders = list(map(attrgetter(parent), documents)) if parent else documents
            rows: Any = map(msgspec.structs.astuple, holders)
            if len(holders[0].__struct_fields__) > len(names):
                rows = map(itemgetter(slice(len(names))), rows)
        else:
            rows = map(attrgetter(*names), documents)
        if any(field.optional for field in self._fields if field.role == "column"):
            numbers = np.array(list(chain.from_iterable(rows)), float)  # Null becomes NaN.
            return numbers.reshape(-1, len(names))
        return np.frombuffer(b"".join(starmap(_packer(len(names)), rows))).reshape(-1, len(names))

    def _shape(self, node: Node, steps: Steps, attribute: str) -> Any:
        if node.fields:
            self._attributes[steps] = attribute.removeprefix(".")
            # A field that is both a key and a number must be an integer, and one that is
            # both tested and counted as a list must be a list.
            field = max(node.fields, key=lambda field: (field.is_list, field.kind == "integer"))
            if field == self._long_row:
                return vectors.Mark
            if field.role == "rows":
                return list[list[float]]
            if field.kind == "number" and _is_optional(node):
                return float | None
            return GenericAlias(list, _TYPES[field.kind]) if field.is_list else _TYPES[field.kind]
        if EACH in node.children:
            inner = (*steps, EACH)
            element = self._shape(node.children[EACH], inner, f"{attribute}[]")
            # Only one row was cut out, so there must be no other.
            alone = self._long_row and self._long_row.steps[: len(inner)] == inner
            return GenericAlias(tuple if alone else list, element)
        positions = [step for step in node.children if isinstance(step, int)]
        order: list[str | int] = [*(range(max(positions) + 1) if positions else node.children)]
        members: list[Any] = []
        for number, step in enumerate(order):
            child = node.children.get(step)
            if child is None:
                members.append((f"f{number}", msgspec.Raw))
                continue
            shape = self._shape(child, (*steps, step), f"{attribute}.f{number}")
            members.append((f"f{number}", shape, *([None] if _is_optional(child) else [])))
        if positions:
            return msgspec.defstruct("List", members, array_like=True, gc=False)
        members += [(f"absent{number}", _NOTHING, 0) for number in range(len(node.absent))]
        names = zip(members, [*order, *node.absent], strict=True)
        renamed = {member[0]: str(name) for member, name in names}
        return msgspec.defstruct("Object", members, rename=renamed, kw_only=True, gc=False)


def _is_optional(node: Node) -> bool:
    return bool(node.fields) and all(field.optional for field in node.fields)


def column_of(field: Field, found: list[Any]) -> Any:
    if field.role == "rows":
        return _matrices(list(map(_flattened, found)))
    if field.is_list and field.kind == "number":
        return _doubles(list(map(_packed, found)))
    if field.is_list:
        return Lists(list(chain.from_iterable(found)), lengths_of(found))
    return np.array(found, float) if field.kind in ("number", "epoch") else found


@lru_cache(maxsize=256)
def _getter(attribute: str) -> Callable[[list[Any]], list[Any]]:
    """Three times as fast as `attrgetter`. The names are ours, such as f2.f0, and no user's."""
    getter: Callable[[list[Any]], list[Any]] = eval(f"lambda all: [one.{attribute} for one in all]")
    return getter


@lru_cache(maxsize=256)
def _packer(count: int) -> Callable[..., bytes]:
    return struct.Struct(f"{count}d").pack


def _packed(numbers: list[float]) -> bytes:
    return _packer(len(numbers))(*numbers)


def _flattened(rows: list[list[float]]) -> tuple[bytes, int]:
    try:
        return b"".join(starmap(_packer(len(rows[0])), rows)), len(rows[0])
    except (IndexError, struct.error):
        return b"", 0


def _matrices(flattened: list[tuple[bytes, int]]) -> tuple[Lists, Integers]:
    dims = np.array([dim for _, dim in flattened], np.int64)
    return _doubles([data for data, _ in flattened]), dims


def _doubles(rows: list[Any]) -> Lists:
    return Lists(np.frombuffer(b"".join(rows)), lengths_of(rows) // 8)
