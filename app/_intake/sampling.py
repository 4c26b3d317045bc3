"""The layout of a sample document."""

import contextlib
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from sketchpipe.app._intake.layouts import EACH, LIST_ROLES, Field, Kind, Layout, Steps
from sketchpipe.schemas._records import OWN_FIELDS, FieldPicker, in_payload, is_encoded
from sketchpipe.schemas._settings.paths import lists_of, segments
from sketchpipe.schemas.config import StreamConfig

_NAMES: dict[type, Kind] = {str: "text", int: "integer"}
_INTEGERS: dict[type, Kind] = {int: "integer"}
_NUMBERS: dict[type, Kind] = dict.fromkeys((int, float, Decimal), "number")
_MOMENTS: dict[type, Kind] = dict.fromkeys((date, datetime), "moment")
_KINDS: dict[str, dict[type, Kind]] = {
    **dict.fromkeys(("key", "part", "item", "items"), _NAMES),
    **dict.fromkeys(("cell", "entry", "row", "values", "weight", "weights"), _NUMBERS),
    **dict.fromkeys(("indices", "dim"), _INTEGERS),
    "rows": {list: "number"},
    "encoded": {str: "text", bytes: "any"},
    "time": {**_NAMES, float: "epoch", **_MOMENTS},
    "where": {},
}
_TAKE_ANY = ("key", "part", "item", "items", "cell", "entry", "weight", "time", "where")
_OWN_SHAPES = (
    *({"item"}, {"item", "weight"}, {"items"}, {"items", "weights"}),
    *({"row"}, {"indices", "values"}, {"indices", "values", "dim"}),
)
_MAX_POSITION = 1024
_LONG_ROW = 32


class _Found(NamedTuple):
    steps: Steps
    value: Any
    path: str = ""
    optional: bool = False
    in_null: bool = False
    """Whether the steps end early, at a null that would have held the field."""


def layout_of(document: Any, stream: StreamConfig, picker: FieldPicker | None) -> Layout | None:
    """None if records like this one are left to the general reader.

    Without a `picker`, the document is in one of our own shapes.
    """
    with contextlib.suppress(LookupError):
        sample = _Sample(document, stream)
        if picker:
            sample.add_conditions(picker)
            sample.add_fields(picker)
        else:
            sample.add_value(_Found((), document))
        return sample.layout(only_filters=False)
    if picker and picker.filters:
        # A record that is left out need not have the other fields.
        with contextlib.suppress(LookupError):
            sample = _Sample(document, stream)
            sample.add_conditions(picker)
            return sample.layout(only_filters=True)
    return None


class _Sample:
    """Its methods raise LookupError for what no layout describes."""

    def __init__(self, document: Any, stream: StreamConfig) -> None:
        self._document, self._stream = document, stream
        self._fields: list[Field] = []
        self._absent: set[tuple[Steps, str]] = set()
        self._long_row = False

    def layout(self, only_filters: bool) -> Layout:
        untyped = {field.steps for field in self._fields if field.kind == "any"}
        fields = [_untyped(f) if f.steps in untyped else f for f in self._fields]
        nulls = {field.steps for field in fields if field.kind == "null"}
        if any(field.steps in nulls and field.kind != "null" for field in fields):
            raise LookupError
        if all(f.kind == "number" and not f.is_repeated for f in fields if f.role == "cell"):
            fields = [f._replace(role="column") if f.role == "cell" else f for f in fields]
        if any(_may_be_described(field) for field in fields):
            fields.append(Field("schema", ("schema",), "raw", optional=True))
        places = {field.steps for field in fields}
        ways = {steps[:end] for steps in places for end in range(len(steps) + 1)}
        if any(steps[:end] in places for steps in places for end in range(len(steps))):
            raise LookupError  # One field is inside another.
        if any(way and way[-1] != EACH and (*way[:-1], EACH) in ways for way in ways):
            raise LookupError  # One element of a list is read, and all of them too.
        return Layout(tuple(fields), frozenset(self._absent), self._long_row, only_filters)

    def add_conditions(self, picker: FieldPicker) -> None:
        for condition in picker.filters:
            if condition.picks_elements and condition.path.lists != picker.lists:
                raise LookupError
            self._add("where", self._find(condition.path.text, optional=True))

    def add_fields(self, picker: FieldPicker) -> None:
        stream = self._stream
        if any(lists_of(path) not in ((), picker.lists) for path in stream.value_paths):
            raise LookupError
        if stream.columns:
            for path in stream.columns:
                self._add("cell", self._find(path, picker.fill_for(path) is not None))
        elif isinstance(stream.row_field, str):
            self._add_row(self._find(stream.row_field))
        elif len(stream.item_paths) > 1 or picker.lists:
            for path in stream.item_paths:
                self._add("part", self._find(path))
        elif stream.item_paths:
            found = self._find(stream.item_paths[0])
            if type(found.value) is dict and stream.weight_field:
                raise LookupError
            self.add_value(found)
        else:
            self.add_value(_Found((), self._document))
        if weight := stream.weight_field:
            self._add("weight", self._find(weight, picker.fill_for(weight) is not None))
        for path in stream.key_paths:
            self._add("key", self._find(path))
        if stream.time_field:
            self._add("time", self._find(stream.time_field))

    def _add_row(self, found: _Found) -> None:
        value = found.value
        if type(value) is list and (type(value[0]) is str or None in value):
            if EACH in found.steps:
                raise LookupError
            found = found._replace(steps=(*found.steps, EACH), value=value[0] and str(value[0]))
            self._add("encoded" if is_encoded(value[0]) else "entry", found, "any")
        elif EACH not in found.steps:
            self.add_value(found)
        elif type(value) is list:
            self._add("row", found)
        else:
            self._add("encoded" if is_encoded(value) else "entry", found)

    def add_value(self, found: _Found) -> None:
        """Add the fields of a value or a document that is in one of our own shapes."""
        kind, (steps, value, *_) = self._stream.kind, found
        if type(value) is not dict:
            if kind == "items":
                return self._add("items" if type(value) is list else "item", found)
            if type(value) is not list:
                return self._add("encoded", found)
            return self._add("rows" if type(value[0]) is list else "row", found)
        if value.keys() & OWN_FIELDS[kind] not in _OWN_SHAPES:
            raise LookupError
        for name in OWN_FIELDS[kind]:
            if name in value:
                self._add(name, _Found((*steps, name), value[name]))
            else:
                self._absent.add((steps, name))

    def _add(self, role: str, found: _Found, kind: Kind | None = None) -> None:
        kinds, value = _KINDS[role], found.value
        if role in LIST_ROLES:
            if type(value) is not list:
                raise LookupError
            self._long_row |= role == "row" and len(value) >= _LONG_ROW
            value = value[0] if value else next(iter(kinds))()
        if found.in_null:
            kind = "null"
        elif found.optional and value is None and role != "where":
            kind = "number"
        elif value is None and not (kind or role == "where"):
            raise LookupError
        field = Field(role, found.steps, "any", found.path, found.optional)
        kind = kind or kinds.get(type(value))
        self._fields.append(field._replace(kind=kind) if kind else _untyped(field))

    def _find(self, path: str, optional: bool = False) -> _Found:
        """The first element of a list stands for all."""
        *lists, last = segments(path)
        steps: Steps = ()
        node = self._document
        for way in lists:
            steps, listed, *_ = self._follow(steps, node, way, False)
            if type(listed) is not list:
                raise LookupError
            steps, node = (*steps, EACH), listed[0]
        return self._follow(steps, node, last, optional)._replace(path=path)

    def _follow(self, steps: Steps, node: Any, way: str, optional: bool) -> _Found:
        """As the general reader does: the whole way as one name, or else the shortest names."""
        if not way:
            return _Found(steps, node)
        rest, start, in_object = way.split("."), steps, type(node) is dict
        if in_object and way in node:
            shorter = [".".join(rest[:end]) for end in range(1, len(rest))]
            if optional := optional and not any(name in node for name in shorter):
                self._absent |= {(steps, name) for name in shorter}
            return _Found((*steps, way), node[way], optional=optional)
        while rest and not (node is None and optional):
            step: str | int = rest.pop(0)
            if type(node) is list and str(step).isdecimal() and int(step) <= _MAX_POSITION:
                node = node[step := int(step)]
            elif type(node) is dict:
                while step not in node and (rest or not optional):
                    self._absent.add((steps, str(step)))
                    step = f"{step}.{rest.pop(0)}"
                node = node.get(step)
            else:
                raise LookupError
            steps = (*steps, step)
        if in_object and steps != (*start, way):
            self._absent.add((start, way))
        optional = optional and not rest and type(steps[-1]) is str
        return _Found(steps, node, optional=optional, in_null=bool(rest))


def _untyped(field: Field) -> Field:
    if field.kind == "any" and field.role == "encoded":
        return field
    if field.kind == "null" or field.role not in _TAKE_ANY or not field.path:
        raise LookupError
    return field._replace(kind="any")


def _may_be_described(field: Field) -> bool:
    """Whether a schema in Kafka Connect's envelope could change what the field means."""
    if field.role in ("key", "part", "item", "items") or not in_payload(field.path):
        return False
    return field.role == "time" or field.kind in ("text", "any")
