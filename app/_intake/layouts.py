"""Where a stream's fields are in a document, and what they hold.

One path has several spellings: `a.b` may be a name, or a name inside an object. A layout fixes one
spelling and one type for each field, as a sample record has them. It also lists the names that
must be absent, since the general reader would prefer them. A record that fits the layout thus
means the same to both readers, and any other record is left to the general reader.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from sketchpipe.app._intake.columns import Integers
from sketchpipe.schemas._records import OWN_FIELDS
from sketchpipe.schemas.config import StreamConfig

Steps = tuple[str | int, ...]
"""Names in objects, and positions in lists."""
Kind = Literal["text", "integer", "number", "epoch", "moment"]

_NAMES: dict[type, Kind] = {str: "text", int: "integer"}
_INTEGERS: dict[type, Kind] = {int: "integer"}
_NUMBERS: dict[type, Kind] = dict.fromkeys((int, float, Decimal), "number")
_TIMES: dict[type, Kind] = {
    str: "text",
    int: "epoch",
    float: "epoch",
    date: "moment",
    datetime: "moment",
}
_KINDS: dict[str, dict[type, Kind]] = {
    **dict.fromkeys(("key", "item", "items"), _NAMES),
    **dict.fromkeys(("column", "row", "values", "weight", "weights"), _NUMBERS),
    **dict.fromkeys(("indices", "dim"), _INTEGERS),
    "rows": {list: "number"},
    "time": _TIMES,
}
_LISTS = ("items", "weights", "row", "rows", "indices", "values")
_OWN_SHAPES = (
    *({"item"}, {"item", "weight"}, {"items"}, {"items", "weights"}),
    *({"row"}, {"indices", "values"}, {"indices", "values", "dim"}),
)
_MAX_POSITION = 1024
_LONG_ROW = 32


class Field(NamedTuple):
    role: str
    """key, time, column (one entry of a row), rows (a matrix), or a field of our own shapes."""
    steps: Steps
    kind: Kind

    @property
    def is_list(self) -> bool:
        return self.role in _LISTS


@dataclass
class Node:
    """A place in the document."""

    fields: list[Field] = field(default_factory=list)
    children: dict[str | int, "Node"] = field(default_factory=dict)
    absent: set[str] = field(default_factory=set)

    def at(self, steps: Iterable[str | int]) -> "Node":
        node = self
        for step in steps:
            node = node.children.setdefault(step, Node())
        return node


class Layout(NamedTuple):
    fields: tuple[Field, ...]
    absent: frozenset[tuple[Steps, str]]
    """Objects, each with a name that it must not have."""
    long_row: bool
    """Whether the sample's row is long enough to pay for a parser of its own."""

    def tree(self) -> Node:
        root = Node()
        for wanted in self.fields:
            root.at(wanted.steps).fields.append(wanted)
        for steps, name in self.absent:
            root.at(steps).absent.add(name)
        return root


class Picked(NamedTuple):
    """What the records that fit a layout hold."""

    places: Integers
    columns: dict[str, Any]
    """By role. Text is a list, numbers are an array, lists are Lists, and `column` is a matrix.

    `rows` has each record's numbers, and then its dimension: 0 if its rows differ in length.
    """


def layout_of(document: Any, stream: StreamConfig, with_fields: bool) -> Layout | None:
    """None if records like this one are left to the general reader."""
    sample = _Sample(document)
    try:
        sample.read(stream, with_fields)
    except LookupError:
        return None
    places = {wanted.steps for wanted in sample.fields}
    if any(steps[:end] in places for steps in places for end in range(len(steps))):
        return None  # One field is inside another.
    return Layout(tuple(sample.fields), frozenset(sample.absent), sample.long_row)


class _Sample:
    """Its methods raise LookupError for what no layout describes."""

    def __init__(self, document: Any) -> None:
        self._document = document
        self.fields: list[Field] = []
        self.absent: set[tuple[Steps, str]] = set()
        self.long_row = False

    def read(self, stream: StreamConfig, with_fields: bool) -> None:
        if not with_fields:
            return self._add_value(stream.kind, (), self._document)
        if stream.columns:
            for path in stream.columns:
                self._add("column", *self._find(path))
        elif stream.weight_field:
            steps, value = self._find(stream.item_field or "item")
            self._add("items" if type(value) is list else "item", steps, value)
            self._add("weight", *self._find(stream.weight_field))
        elif isinstance(given := stream.item_field or stream.row_field, str):
            self._add_value(stream.kind, *self._find(given))
        else:
            self._add_value(stream.kind, (), self._document)
        for role, named in (("key", stream.key_field), ("time", stream.time_field)):
            if named:
                self._add(role, *self._find(named))

    def _add_value(self, kind: str, steps: Steps, value: Any) -> None:
        if type(value) is not dict:
            if kind == "items":
                role = "items" if type(value) is list else "item"
            else:
                role = "rows" if type(value) is list and type(value[0]) is list else "row"
            return self._add(role, steps, value)
        if value.keys() & OWN_FIELDS[kind] not in _OWN_SHAPES:
            raise LookupError
        for name in OWN_FIELDS[kind]:
            if name in value:
                self._add(name, (*steps, name), value[name])
            else:
                self.absent.add((steps, name))

    def _add(self, role: str, steps: Steps, value: Any) -> None:
        kinds = _KINDS[role]
        if role not in _LISTS:
            kind = kinds[type(value)]
        elif type(value) is list:
            kind = kinds[type(value[0])] if value else next(iter(kinds.values()))
            self.long_row |= role == "row" and len(value) >= _LONG_ROW
        else:
            raise LookupError
        self.fields.append(Field(role, steps, kind))

    def _find(self, path: str) -> tuple[Steps, Any]:
        """As FieldPicker does: the whole path as one name, or else the shortest names."""
        node, rest = self._document, path.split(".")
        if type(node) is dict:
            if path in node:
                return (path,), node[path]
            self.absent.add(((), path))
        steps: Steps = ()
        while rest:
            step: str | int
            if type(node) is list and rest[0].isdecimal() and int(rest[0]) <= _MAX_POSITION:
                step = int(rest.pop(0))
            elif type(node) is dict:
                step = rest.pop(0)
                while step not in node:
                    self.absent.add((steps, step))
                    step = f"{step}.{rest.pop(0)}"
            else:
                raise LookupError
            node, steps = node[step], (*steps, step)
        return steps, node
