"""JSON values in the shapes that a topic's records have, as rows or as items."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from sketchpipe.app._tools.files import cells
from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch, Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import folded
from sketchpipe.app._tools.files.numbers import Numbers, is_missing, plain_array
from sketchpipe.app._tools.files.options import ReadOptions, parts
from sketchpipe.app._tools.files.report import Report, Unreadable, listed
from sketchpipe.app._tools.files.table import weight
from sketchpipe.schemas._text import counted

_NUMERIC = ({int}, {float}, {int, float})


def is_record(value: Any, options: ReadOptions) -> bool:
    """False for a flat object, whose fields are columns."""
    if not isinstance(value, dict):
        return True
    if options.item_column or options.weight_column or options.exclude:
        return False
    if options.stream_columns and not options.columns:
        return isinstance(value.get("row"), list) or _is_sparse(value)
    if options.kind != "items" and (_row_field(value, options) or _is_sparse(value)):
        return True
    return ("item" in value or isinstance(value.get("items"), list)) and options.kind != "rows"


def _is_sparse(value: dict[str, Any]) -> bool:
    return "indices" in value and "values" in value


def _row_field(value: dict[str, Any], options: ReadOptions) -> str | None:
    """The field that holds a whole row: the chosen one, `row`, or the only list of numbers."""
    lists = [name for name, field in value.items() if isinstance(field, list)]
    if options.columns:
        return next((name for name in lists if folded(name) == folded(options.columns)), None)
    if "row" in lists:
        return "row"
    if "items" in lists:
        return None
    vectors = [name for name in lists if set(map(type, value[name])) in _NUMERIC]
    return vectors[0] if len(vectors) == 1 and not _is_sparse(value) else None


class Shapes:
    def __init__(self, first: Any, options: ReadOptions, report: Report) -> None:
        self._options = options
        self._report = report
        self._numbers = Numbers(options)
        self._dim: int | None = None
        self._row_field = "row"
        self._key_fields: list[Any] = list(parts(options.key_column))
        self._time_field = options.time_column
        if isinstance(first, dict):
            self._row_field = _row_field(first, options) or "row"
            is_text = self._row_field not in first and not _is_sparse(first)
        else:
            if options.chosen_columns:
                raise report.error("its lines are not objects, so they have no columns to choose")
            # A missing value among numbers does not make them items.
            found = first if isinstance(first, list) else [first]
            is_text = any(isinstance(each, str) and not is_missing(each) for each in found)
            is_text = is_text or set(map(type, found)) == {str}
        self._of_items = options.kind == "items" or (options.kind is None and is_text)
        if isinstance(first, dict):
            self._resolve_fields(first)

    def _field(self, first: dict[str, Any], choice: str | None, flag: str) -> str | None:
        if choice is None or choice in first:
            return choice
        if found := [name for name in first if folded(name) == folded(choice)]:
            return found[0]
        known = listed(list(map(shown, first)))
        raise self._report.error(f"{flag}: no field {shown(choice)}; it has {known}")

    def _resolve_fields(self, first: dict[str, Any]) -> None:
        self._key_fields = [self._field(first, key, "--key-column") for key in self._key_fields]
        self._time_field = self._field(first, self._time_field, "--time-column")
        used = ["item", "weight", "items", "weights"] if self._of_items else [self._row_field]
        used += ["indices", "values", "dim"] if _is_sparse(first) else []
        labels = (*self._key_fields, self._time_field)
        others = [shown(name) for name in first if name not in (*used, *labels)]
        if others and not self._options.columns:
            flag = "--weight-column" if self._of_items else "--columns"
            self._report.notice(f"left out {listed(others)}; see {flag} and --key-column")

    def batches(self, line_numbers: list[int], values: list[Any]) -> Iterator[Batch]:
        plain = not self._key_fields and self._time_field is None
        if plain and (batch := self._bulk(values)) is not None:
            yield batch
            return
        records: list[Any] = []
        weights: list[float] = []
        keys: list[str] = []
        times: list[int] = []
        for line, value in zip(line_numbers, values, strict=True):
            try:
                key, time = self._key(value), self._time(value)
                found, each = self._items(value) if self._of_items else (self._rows(value), [])
            except Unreadable as fault:
                self._report.bad_line(line, fault)
                continue
            records.extend(found)
            weights += each
            keys += key * len(found)
            times += time * len(found)
            if len(records) * (self._dim or 1) >= MAX_CELLS:
                yield self._batch(records, weights, keys, times)
                records, weights, keys, times = [], [], [], []
        yield self._batch(records, weights, keys, times)

    def _batch(
        self, records: list[Any], weights: list[float], keys: list[str], times: list[int]
    ) -> Batch:
        if not self._of_items:
            return Batch(np.array(records), None, keys or None, times or None)
        given = np.array(weights) if set(weights) != {1} else None
        return Batch(records, given, keys or None, times or None)

    def _bulk(self, values: list[Any]) -> Batch | None:
        if self._of_items:
            items = cells.texts(values, self._options.limits.item_length)
            return None if items is None else Batch(items)
        rows = self._matrix(values)
        if rows is None or rows.shape[1] != self._dim:
            return None
        return Batch(rows)

    def _matrix(self, rows: list[Any]) -> Floats | None:
        """None unless the rows are plain numbers, of one allowed length."""
        if set(map(type, rows)) != {list}:
            return None
        if set(map(type, chain.from_iterable(rows))) not in _NUMERIC:
            return None
        return plain_array(rows)

    def _key(self, value: Any) -> list[str]:
        if not self._key_fields:
            return []
        fields, limit = value if isinstance(value, dict) else {}, self._options.limits.key_length
        found = [cells.text(fields.get(name), "key", limit) for name in self._key_fields]
        return [cells.joined_text(found, "key", limit)]

    def _time(self, value: Any) -> list[int]:
        if self._time_field is None:
            return []
        time = value.get(self._time_field) if isinstance(value, dict) else None
        return [cells.time_ms(time, self._options.time_format)]

    def _items(self, value: Any) -> tuple[list[str], list[float]]:
        found, weights = value if isinstance(value, list) else [value], None
        if isinstance(value, dict) and "items" in value:
            found, weights = value["items"], value.get("weights")
            lists = [found] if weights is None else [found, weights]
            if not all(isinstance(each, list) and len(each) == len(found) for each in lists):
                raise Unreadable("'items' and 'weights' must be lists of one length")
        elif isinstance(value, dict):
            if "item" not in value:
                raise Unreadable("the lines are read as items, and this object has no 'item'")
            found, weights = [value["item"]], [value.get("weight", 1)]
        items = [cells.text(item, "item", self._options.limits.item_length) for item in found]
        if weights is None:
            return items, [1.0] * len(items)
        return items, [weight(self._numbers.one(each)) for each in weights]

    def _rows(self, value: Any) -> list[Floats]:
        if isinstance(value, dict):
            if self._row_field in value:
                value = value[self._row_field]
            elif _is_sparse(value):
                return self._same_length([self._sparse(value)])
            else:
                raise Unreadable(f"the field {shown(self._row_field)} is missing")
        row = value if isinstance(value, list) else [value]
        if row and isinstance(row[0], dict):
            raise Unreadable(
                "this is a list of objects; JSON Lines has one object on each line",
                "--format json reads such lists",
            )
        rows = row if row and all(isinstance(each, list) for each in row) else [row]
        return self._same_length(list(map(self._vector, rows)))

    def _vector(self, row: list[Any]) -> Floats:
        if (matrix := self._matrix([row])) is not None:
            return matrix.ravel()
        numbers = []
        for place, cell in enumerate(row, 1):
            try:
                numbers.append(self._numbers.one(cell))
            except Unreadable as fault:
                fault.column = f"column {place}"
                raise
        return np.array(numbers)

    def _sparse(self, value: dict[str, Any]) -> Floats:
        indices, values, dim = value["indices"], value["values"], value.get("dim")
        if type(dim) is not int or not 1 <= dim <= self._options.limits.dim:
            raise Unreadable(f"'dim' must be an integer from 1 to {self._options.limits.dim:,}")
        if not (type(indices) is type(values) is list and len(indices) == len(values)):
            raise Unreadable("'indices' and 'values' must be lists of one length")
        if not all(type(index) is int and 0 <= index < dim for index in indices):
            raise Unreadable(f"'indices' must be integers from 0 to {dim - 1}")
        if len(set(indices)) < len(indices):
            raise Unreadable("'indices' names a place twice")
        row = np.zeros(dim)
        row[indices] = self._vector(values)
        return row

    def _same_length(self, rows: list[Floats]) -> list[Floats]:
        dim, limit = self._dim or len(rows[0]), self._options.limits.dim
        if not 1 <= dim <= limit:
            raise Unreadable(f"the row has {dim:,} numbers; it must have from 1 to {limit:,}")
        for row in rows:
            if len(row) != dim:
                raise Unreadable(f"the row has {counted(len(row), 'number')}, not {dim:,}")
        self._dim = dim
        return rows
