"""Picking a layout's fields out of Protobuf messages of one type.

The library parses each message in C, and makes Python values only of the fields that are asked for.
"""

from datetime import date, datetime
from decimal import Decimal
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from sketchpipe.app._intake.arrays import Flags, Lists, attempted, flattened, owners
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.filtering import narrowed
from sketchpipe.app._intake.layouts import EACH, Field, Kind, Layout, Picked, Steps
from sketchpipe.app._intake.structs import column_of
from sketchpipe.schemas._records import Path, ProtobufReader, protobuf
from sketchpipe.schemas._text import END_MS

_NULL = type(None)
_TYPES: dict[Kind, set[type]] = {
    "text": {str},
    "integer": {int},
    "number": {int, float, Decimal},
    "epoch": {int, float},
    "moment": {date, datetime},
    "null": {_NULL},
    "raw": {_NULL},
}


class _Level(NamedTuple):
    """The messages at one place in the records."""

    descriptor: Any
    messages: list[Any]
    unset: Flags
    """Those that are null, and read here as a message of defaults."""
    counts: Integers | None
    """How many each record has, if they are in lists."""


class ProtobufPicker:
    def __init__(self, layout: Layout, reader: ProtobufReader) -> None:
        self._layout, self._reader = layout, reader

    def pick(self, values: list[bytes]) -> Picked:
        reader, fields = self._reader, self._layout.fields
        places, messages = attempted(reader.parse, values, also=reader.refusal)
        self._sound = np.ones(len(messages), bool)
        root = _Level(reader.descriptor, messages, ~self._sound, None)
        self._levels: dict[Steps, _Level] = {(): root}
        try:
            found = [(field.name, self._column(field)) for field in fields]
        except LookupError:
            return Picked(places[:0], {})
        columns = dict(found)
        if "column" in columns:
            columns["column"] = np.column_stack([c for name, c in found if name == "column"])
        return narrowed(Picked(places, columns), self._sound)

    def _column(self, field: Field) -> Any:
        """Raises LookupError if the field is left to the general reader."""
        if (
            field.role == "rows"
            or not field.steps
            or protobuf.is_well_known(self._reader.descriptor)
        ):
            raise LookupError
        level, rest = self._holders(field.steps)
        described = level.descriptor.fields_by_name.get(rest[0])
        if described is None:
            column = self._typed(field, [None] * len(level.messages), level)
        elif field.kind == "moment" and rest[1:] == () and _is_timestamp(described):
            column = self._timestamps(level, described)
        elif field.role == "row" and rest[1:] == () and _is_floats(described):
            self._refuse(level, level.unset)
            column = column_of(field, list(map(attrgetter(described.name), level.messages)))
        else:
            values = self._values(level, described)
            if rest[1:]:
                # Maps, positions and JSON values: the general reader's way finds them.
                if EACH in rest or not field.path:
                    raise LookupError
                find = Path("", ".".join(map(str, rest))).find
                values = [find(({rest[0]: value},), required=False) for value in values]
            column = self._typed(field, values, level)
        return column if level.counts is None else Lists(column, level.counts)

    def _holders(self, steps: Steps) -> tuple[_Level, Steps]:
        """The innermost messages on the way, and the steps that are left."""
        at, level = 0, self._levels[()]
        while (described := level.descriptor.fields_by_name.get(steps[at])) is not None:
            repeated = protobuf.is_repeated(described)
            end = at + 1 + repeated
            if end >= len(steps) or not protobuf.is_plain_message(described):
                break
            if repeated and steps[at + 1] != EACH:
                break
            if steps[:end] not in self._levels:
                self._levels[steps[:end]] = self._inner(level, described, repeated)
            at, level = end, self._levels[steps[:end]]
        if EACH in steps[at:]:
            raise LookupError
        return level, steps[at:]

    def _inner(self, level: _Level, described: Any, repeated: bool) -> _Level:
        held = list(map(attrgetter(described.name), level.messages))
        if not repeated:
            return _Level(described.message_type, held, _unset(level, described), level.counts)
        self._refuse(level, level.unset)
        messages, counts = flattened(held, level.counts)
        return _Level(described.message_type, messages, np.zeros(len(messages), bool), counts)

    def _values(self, level: _Level, described: Any) -> list[Any]:
        if described.message_type is not None or protobuf.is_repeated(described):
            names = self._reader.names
            values = [protobuf.value_of(message, described, names) for message in level.messages]
        else:
            values = list(map(attrgetter(described.name), level.messages))
            if enum := described.enum_type:
                symbols = {number: value.name for number, value in enum.values_by_number.items()}
                values = list(map(symbols.get, values, values))
        for place in np.flatnonzero(_unset(level, described)).tolist():
            values[place] = None
        return values

    def _timestamps(self, level: _Level, described: Any) -> Integers:
        self._refuse(level, _unset(level, described))
        stamps = list(map(attrgetter(described.name), level.messages))
        seconds, nanos = (
            np.fromiter(map(attrgetter(name), stamps), np.int64, len(stamps))
            for name in ("seconds", "nanos")
        )
        times: Integers = seconds.clip(-END_MS, END_MS) * 1000 + nanos // 10**6
        return times

    def _typed(self, field: Field, values: list[Any], level: _Level) -> Any:
        """Records that hold another type than the field's are refused."""
        types = _TYPES.get(field.kind)
        if types and field.optional:
            types = types | {_NULL}
        if field.is_list:
            fit = [type(v) is list and (not types or types >= set(map(type, v))) for v in values]
        elif types and not types >= set(map(type, values)):
            fit = [type(value) in types for value in values]
        else:
            return column_of(field, values)
        self._refuse(level, ~np.array(fit, bool))
        blank: Any = [] if field.is_list else 0
        return column_of(field, [v if ok else blank for v, ok in zip(values, fit, strict=True)])

    def _refuse(self, level: _Level, faulty: Flags) -> None:
        self._sound[faulty if level.counts is None else owners(level.counts, faulty)] = False


def _unset(level: _Level, described: Any) -> Flags:
    if not protobuf.may_be_null(described):
        return level.unset
    has = map(methodcaller("HasField", described.name), level.messages)
    unset: Flags = level.unset | ~np.fromiter(has, bool, len(level.messages))
    return unset


def _is_timestamp(described: Any) -> bool:
    held = described.message_type
    return (
        bool(held) and held.full_name == protobuf.TIMESTAMP and not protobuf.is_repeated(described)
    )


def _is_floats(described: Any) -> bool:
    is_real = described.type in (described.TYPE_FLOAT, described.TYPE_DOUBLE)
    return is_real and protobuf.is_repeated(described)
