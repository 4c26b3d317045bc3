"""From the fields of a layout to the columns of our own shapes: key, time, and items or rows.

A record that cannot be converted is flagged in the column `sound`, or gets a value that a later
check refuses. Either way the general reader says why.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import (
    Floats,
    Lists,
    attempted,
    lengths_of,
    mapped,
    owners,
    subset,
    totals,
)
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import Field, Layout, Picked
from sketchpipe.app._intake.times import times_of
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._records import (
    MAX_NUMBER_LENGTH,
    FieldPicker,
    Hints,
    as_number,
    decoded_row,
    escaped,
    label,
)


def converted(picked: Picked, layout: Layout, picker: FieldPicker, hints: Hints) -> Picked:
    return Picked(picked.places, _Conversion(picked, layout, picker, hints).columns())


class _Conversion:
    def __init__(self, picked: Picked, layout: Layout, picker: FieldPicker, hints: Hints) -> None:
        self._picked, self._picker, self._hints = picked.columns, picker, hints
        self._sound = np.ones(len(picked.places), bool)
        self._fields: dict[str, list[Field]] = {}
        for field in layout.fields:
            if field.role not in ("where", "schema"):
                self._fields.setdefault(field.role, []).append(field)

    def columns(self) -> dict[str, Any]:
        found: dict[str, Any] = {"sound": self._sound}
        for role, fields in self._fields.items():
            field, column = fields[0], self._picked[fields[0].name]
            if role == "key":
                found["key"] = self._joined(fields)[0]
            elif role == "time":
                unit = self._picker.time_format or self._hints.time_unit
                found["time"] = times_of(field.kind, column, unit)
            elif role in ("part", "item", "items"):
                items, counts = self._joined(fields)
                found |= {"item": items} if counts is None else {"items": Lists(items, counts)}
                if len(fields) > 1 or field.kind == "any":
                    found["made"] = True
            elif role == "weight" and field.path:
                found["weights" if field.is_repeated else "weight"] = self._numbers(field)
            elif role == "column":
                found["column"] = self._filled(column, fields)
            elif role == "cell":
                found |= self._cells(fields)
            elif role == "entry":
                found["row"] = self._numbers(field)
            elif role == "encoded":
                found |= self._decoded(field, column)
            elif field.is_repeated:
                found["rows"] = _stacked(column)
            else:
                found[role] = column
        return found

    def _counts(self) -> Integers | None:
        """How many elements of lists each record has, if they are what is counted."""
        for role in ("part", "weight", "cell"):
            for field in self._fields.get(role, ()):
                if field.is_repeated:
                    counts: Integers = self._picked[field.name].lengths
                    return counts
        return None

    def _joined(self, fields: list[Field]) -> tuple[Any, Integers | None]:
        """Keys or items, and how many each record has."""
        counts = self._counts() if fields[0].role == "part" else None
        parts = []
        for field in fields:
            column, own = self._picked[field.name], None
            if isinstance(column, Lists):
                column, counts = column
                own = counts
            if isinstance(column, np.ndarray):
                column = column.tolist()
            if field.kind == "any":
                column = self._labels(column, own)
            elif field.kind == "integer" and len(fields) > 1:
                column = mapped(str, column)
            if counts is not None and own is None:
                column = np.repeat(np.array(column, object), counts).tolist()
            parts.append(column)
        if len(parts) == 1:
            return parts[0], counts
        return _with_slashes(parts), counts

    def _labels(self, values: list[Any] | Coded, counts: Integers | None) -> list[str] | Coded:
        if isinstance(values, Coded):
            if set(map(type, values.values)) == {str}:
                return values
            values = values.tolist()  # Those that no entry has must not become keys.
        if set(map(type, values)) == {str}:
            return values
        places, found = attempted(label, values)
        if len(found) == len(values):
            return found
        labels, failed = np.full(len(values), "", object), np.ones(len(values), bool)
        labels[places], failed[places] = np.array(found, object), False
        self._sound[failed if counts is None else owners(counts, failed)] = False
        return list(labels)

    def _numbers(self, field: Field) -> Any:
        column = self._picked[field.name]
        numbers = column.values if field.is_repeated else column
        if not isinstance(numbers, np.ndarray):
            numbers = _numbers_of(numbers, self._hints.scales.get(field.path))
        fill = self._picker.fill_for(None if field.role == "entry" else field.path)
        if fill is not None:
            numbers = np.where(np.isnan(numbers), fill, numbers)
        return Lists(numbers, column.lengths) if field.is_repeated else numbers

    def _filled(self, matrix: Floats, fields: list[Field]) -> Floats:
        if not self._picker.fills or not (gaps := np.isnan(matrix)).any():
            return matrix
        fills = np.array([self._picker.fill_for(field.path) for field in fields], float)
        return np.where(gaps, fills, matrix)

    def _cells(self, fields: list[Field]) -> dict[str, Any]:
        cells, counts = list(map(self._numbers, fields)), self._counts()
        if counts is None:
            return {"column": np.column_stack(cells)}
        each = [c.values if isinstance(c, Lists) else np.repeat(c, counts) for c in cells]
        numbers = Lists(np.column_stack(each).ravel(), counts * len(cells))
        return {"rows": (numbers, np.where(counts > 0, len(cells), 0))}

    def _decoded(self, field: Field, column: Any) -> dict[str, Any]:
        values = column.values if field.is_repeated else column
        places, rows = attempted(decoded_row, [] if field.path in self._hints.scales else values)
        # Rows of the other width of float are left out.
        if len({row.itemsize for row in rows}) > 1:
            alike = np.flatnonzero([row.itemsize == rows[0].itemsize for row in rows])
            places, rows = places[alike], subset(rows, alike)
        lengths = np.zeros(len(values), np.int64)
        lengths[places] = lengths_of(rows)
        found = Lists(np.concatenate(rows) if rows else np.zeros(0), lengths)
        if field.is_repeated:
            return {"rows": _stacked(Lists(found, column.lengths))}
        return {"row": found}


def _with_slashes(parts: list[Any]) -> list[str] | Coded:
    if all(isinstance(part, Coded) for part in parts):  # Each combination is joined once.
        numbers = parts[0].numbers
        for part in parts[1:]:
            distinct, numbers = np.unique(
                numbers * len(part.values) + part.numbers, return_inverse=True
            )
        places = np.empty(len(distinct), np.int64)
        places[numbers] = np.arange(len(numbers))
        return Coded(_with_slashes([part[places].tolist() for part in parts]), numbers)
    for number, part in enumerate(parts[:-1]):
        if "/" in (together := "".join(part)) or "%" in together:
            parts[number] = list(map(escaped, part))
    return list(map("/".join, zip(*parts, strict=True)))


def _numbers_of(values: list[Any], scale: int | None) -> Floats:
    """NaN for null, and an infinity for what is no number."""
    if scale is None and set(map(type, values)) == {str}:
        text = "".join(values)
        if text.isascii() and "_" not in text and max(map(len, values)) <= MAX_NUMBER_LENGTH:
            try:
                return np.fromiter(map(float, values), float, len(values))
            except ValueError:
                pass
    places, found = attempted(partial(as_number, scale=scale), values)
    numbers = np.full(len(values), math.inf)
    numbers[places] = found
    return numbers


def _stacked(column: Lists) -> tuple[Lists, Integers]:
    """From a row in each element of a list, to `rows`."""
    (numbers, lengths), counts = column
    sizes = totals(lengths, counts)
    dims = sizes // np.maximum(counts, 1)
    dims[owners(counts, lengths != np.repeat(dims, counts))] = 0
    return Lists(numbers, sizes), dims
