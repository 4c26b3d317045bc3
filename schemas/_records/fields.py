"""Picking the key, time and value out of a record by the stream's field settings."""

import math
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchpipe.schemas._records.connect import NO_HINTS, Hints, connect_hints, in_payload
from sketchpipe.schemas._records.encoded_rows import decoded_row, is_encoded
from sketchpipe.schemas._records.paths import Path, Scope
from sketchpipe.schemas._records.scalars import as_number, joined, label
from sketchpipe.schemas._records.where import Filter
from sketchpipe.schemas._text import epoch_ms, quoted
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

OWN_FIELDS = {
    "rows": ("row", "indices", "values", "dim"),
    "items": ("item", "weight", "items", "weights"),
}
MEAN = 1.2345678987654321e-290
"""The placeholder for a value that `fill` takes from the mean. It passes all checks of a row."""

_encode = msgspec.msgpack.Encoder(decimal_format="number").encode
_DECIMAL_HINT = (
    "; a decimal of Kafka Connect needs its schema, or the connector's "
    "decimal.format=NUMERIC or decimal.handling.mode=double"
)
_NUMBERS = frozenset((float, int, Decimal))


class Fields(NamedTuple):
    key: str | None
    time_ms: int | None
    """`key` and `time_ms` are None unless the stream has `key_field` or `time_field`."""
    value: Any
    """The value as msgpack, in one of the shapes of a plain record, or a matrix."""


class FieldPicker:
    def __init__(self, stream: StreamConfig) -> None:
        self._stream, self._kind = stream, stream.kind
        self._key = [Path("key_field", path) for path in stream.key_paths]
        self.time = Path("time_field", stream.time_field) if stream.time_field else None
        self._items = [Path("item_field", path) for path in stream.item_paths]
        self._weight = Path("weight_field", stream.weight_field) if stream.weight_field else None
        self._columns = [Path("row_field", path) for path in stream.columns or ()]
        row = stream.row_field
        self._row = Path("row_field", row) if isinstance(row, str) else None
        values = filter(None, [*self._items, self._weight, *self._columns, self._row])
        self._deepest = max(values, key=lambda path: len(path.lists), default=None)
        self.lists = self._deepest.lists if self._deepest else ()
        """The paths of the lists whose elements are counted."""
        self.filters = [Filter(condition, self.lists) for condition in stream.conditions]
        self.time_format = stream.time_format
        fill = stream.fill
        self.fills = fill is not None
        self.takes_means = "mean" in (fill.values() if isinstance(fill, dict) else [fill])
        self._paths = [path for path in stream.paths if in_payload(path)]

    def fill_for(self, path: str | None) -> float | None:
        fill = self._stream.fill
        given = fill.get(path or "") if isinstance(fill, dict) else fill
        return MEAN if isinstance(given, str) else given

    def hints(self, schema: Any) -> Hints:
        """From the schema in Kafka Connect's envelope."""
        return connect_hints(schema, self._paths, self._stream.time_field)

    def hints_of(self, document: Any) -> Hints:
        return (
            self.hints(document.get("schema"))
            if self._paths and type(document) is dict
            else NO_HINTS
        )

    def pick(self, document: Any, time_unit: str | None = None) -> Fields | None:
        """None if `where` leaves the record out. `time_unit` is what an Avro schema says."""
        hints = self.hints_of(document)
        if (scopes := self._chosen(document, hints)) is None:
            return None
        key = time_ms = None
        if self._key:
            key = joined([_label(path, path.find((document,))) for path in self._key])
        if self.time:
            time_format = self.time_format or time_unit or hints.time_unit
            found = self.time.find((document,))
            if type(found) is not str and not isinstance(found, date | int | float):
                _label(self.time, found)  # Raises an error that names the type.
            try:
                time_ms = epoch_ms(found, time_format)
            except ValueError as error:
                hint = "" if self.time_format else "; time_format can say how to read it"
                raise RecordError(f"time_field: {error}{hint}") from None
        if self._kind == "items":
            value = self._item_value(scopes, hints)
        elif isinstance(value := self._row_value(scopes, hints), np.ndarray):
            return Fields(key, time_ms, value)
        try:
            return Fields(key, time_ms, _encode(value))
        except (OverflowError, TypeError, ValueError) as error:
            raise RecordError(f"a field holds a value that cannot be counted: {error}") from None

    def _chosen(self, document: Any, hints: Hints) -> list[Scope] | None:
        of_elements = []
        for condition in self.filters:
            if condition.picks_elements:
                of_elements.append(condition)
                continue
            values = [
                condition.path.find(scope, False)
                for scope in condition.path.scopes(document, False)
            ]
            if not condition.matches(values, hints.scales.get(condition.path.text)):
                return None
        if not (self._deepest and self.lists):
            return [(document,)]
        scopes = self._deepest.scopes(document, required=not of_elements)
        for condition in of_elements:
            scale = hints.scales.get(condition.path.text)
            scopes = [
                scope
                for scope in scopes
                if condition.matches(condition.path.find(scope, False), scale)
            ]
        return None if of_elements and not scopes else scopes

    def _item_value(self, scopes: list[Scope], hints: Hints) -> Any:
        if not self._items:
            return self._own(scopes[0][0])
        items: list[str] = []
        weights: list[float] = []
        for scope in scopes:
            parts = [path.find(scope) for path in self._items]
            if len(parts) > 1:
                labels = [joined(list(map(_label, self._items, parts)))]
            elif type(parts[0]) is dict and not (self._weight or self.lists):
                if own := self._own(parts[0]):
                    return own
                raise RecordError(f"{self._items[0]} is an object: name one of its fields")
            else:
                entries = parts[0] if type(parts[0]) is list else parts
                if entries is parts[0] and entries and type(entries[0]) is dict:
                    inner = quoted(f"{self._items[0].text}[].NAME")
                    raise RecordError(f"{self._items[0]} lists objects: name a field, as {inner}")
                labels = [_label(self._items[0], entry) for entry in entries]
            items += labels
            if self._weight:
                if (weight := self._number(self._weight, scope, hints)) < 0 and labels:
                    raise RecordError(f"{self._weight} is a negative weight: {weight}")
                weights += [weight] * len(labels)
        if self._weight:
            return {"items": items, "weights": weights}
        return items[0] if len(items) == 1 else items  # A bare item decodes faster.

    def _row_value(self, scopes: list[Scope], hints: Hints) -> Any:
        if not scopes:
            raise RecordError(f"{self._deepest} has no element to make a row of")
        if self._columns:
            return [[self._number(path, s, hints) for path in self._columns] for s in scopes]
        path, fill = self._row, self.fill_for(None)
        if path is None:
            value = scopes[0][0]
        elif path.lists:
            value = [path.find(scope, required=fill is None) for scope in scopes]
        else:
            value = path.find(scopes[0])
        name, scale = str(path or "the value"), hints.scales.get(path.text) if path else None
        if type(value) in (str, bytes):
            return _matrix(name, [value], fill)
        if fill is not None and type(value) is dict and type(value.get("row")) is list:
            return self._own(value) | {"row": _entries(name, value["row"], fill, None)}
        if type(value) is not list or not value:
            return self._own(value)
        if scale is None and all(map(is_encoded, value)):
            return _matrix(name, value, fill)
        if type(value[0]) is list and set(map(type, value)) == {list}:
            return [_entries(name, row, fill, None) for row in value]
        return _entries(name, value, fill, scale)

    def _number(self, path: Path, scope: Scope, hints: Hints) -> float:
        found = path.find(scope, required=False)
        if type(found) is float and math.isfinite(found):
            return found
        fill = self.fill_for(path.text)
        if found is None and fill is None:
            try:
                path.find(scope, nullable=True)  # Raises if it is missing, not just null.
            except RecordError as error:
                raise RecordError(f"{error} (if only some records lack it, set fill)") from None
        return _filled(str(path), found, fill, hints.scales.get(path.text))

    def _own(self, value: Any) -> Any:
        """The value, without any fields that a plain record does not have."""
        if type(value) is dict:
            return {name: value[name] for name in OWN_FIELDS[self._kind] if name in value}
        return value


def _label(path: Path, value: Any) -> str:
    try:
        return label(value)
    except ValueError as error:
        raise RecordError(f"{path}: {error}") from None


def _filled(name: str, value: Any, fill: float | None, scale: int | None) -> float:
    try:
        number = as_number(value, scale)
    except ValueError as error:
        hint = _DECIMAL_HINT if type(value) is str and value.endswith("=") else ""
        raise RecordError(f"{name} is not a number: {error}{hint}") from None
    if math.isinf(number):
        raise RecordError(f"{name} is infinite")
    if not math.isnan(number):
        return number
    if fill is None:
        what = "null" if value is None else "empty" if value == "" else "NaN"
        raise RecordError(f"{name} is {what}: fill would give it a value")
    return fill


def _entries(name: str, row: list[Any], fill: float | None, scale: int | None) -> list[Any]:
    if _NUMBERS.issuperset(map(type, row)) and all(n == n for n in row):
        return row
    return [_filled(f"an entry of {name}", entry, fill, scale) for entry in row]


def _matrix(name: str, encoded: list[Any], fill: float | None) -> Any:
    rows = []
    for value in encoded:
        try:
            rows.append(decoded_row(value))
        except ValueError:
            shown = quoted(value, 40) if type(value) is str else f"{len(value)} bytes"
            raise RecordError(
                f"{name}: expected a list of numbers, its text, or float32 as bytes or base64, "
                f"not {shown}"
            ) from None
    if len(dims := set(map(len, rows))) > 1:
        raise RecordError(f"{name} has rows of different dimensions: {min(dims)} and {max(dims)}")
    with np.errstate(all="ignore"):  # Converting some NaNs raises a flag.
        matrix = np.stack(rows)
        if fill is not None and (gaps := np.isnan(matrix)).any():
            return np.where(gaps, fill, matrix.astype(float))
    return matrix
