"""The values of one wanted field, gathered from the places in an Avro schema that hold it."""

from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Lists, attempted, subset, taken
from sketchpipe.app._intake.avro_bytes import AvroBytes
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import Field
from sketchpipe.schemas._avro import AvroType

REALS: dict[str, np.dtype[Any]] = {"float": np.dtype("<f4"), "double": np.dtype("<f8")}

_TICKS_PER_MS = {"timestamp-millis": 1, "timestamp-micros": 10**3, "timestamp-nanos": 10**6}
_CONVERTED = {"text": (str,), "integer": (int,), "number": (int, Decimal)}


class Gathered:
    def __init__(self, field: Field, source: AvroBytes) -> None:
        self.field = field
        self._source = source
        self.found = np.zeros(len(source.sizes), bool)
        """Which records have the field."""
        self._pieces: list[tuple[Integers, Lists]] = []

    def add(self, node: AvroType, rows: Integers, read: Any, stops: Integers) -> None:
        """One value of each row. `read` is its integer, or where its bytes start."""
        values = self._values(node, rows, read, stops)
        if values is None:
            self._source.refused[rows] = True
        else:
            self._pieces.append((rows, Lists(values, np.ones_like(rows))))

    def add_reals(self, node: AvroType, rows: Integers, at: Integers, counts: Integers) -> None:
        """A block of floats or doubles from each row."""
        dtype = REALS[node.kind]
        data = b"".join(self._source.slices(at, at + counts * dtype.itemsize))
        with np.errstate(all="ignore"):
            numbers = np.frombuffer(data, dtype).astype(float, copy=False)
        self._pieces.append((rows, Lists(numbers, counts)))

    def column(self, kept: Integers) -> Any:
        lengths = np.zeros(len(self.found), np.int64)
        for rows, piece in self._pieces:
            lengths[rows] += piece.lengths
        parts = [piece.values for _, piece in self._pieces]
        if len(parts) == 1:
            values = parts[0]
        elif parts:
            is_text = isinstance(parts[0], list)
            joined = list(chain.from_iterable(parts)) if is_text else np.concatenate(parts)
            holders = [np.repeat(rows, piece.lengths) for rows, piece in self._pieces]
            values = taken(joined, np.argsort(np.concatenate(holders), kind="stable"))
        else:
            values = np.zeros(0)
        lists = subset(Lists(values, lengths), kept)
        return lists if self.field.is_list or self.field.is_repeated else lists.values

    def _values(self, node: AvroType, rows: Integers, read: Any, stops: Integers) -> Any:
        """None if the type does not give the field's kind."""
        kind, whole = self.field.kind, node.kind in ("int", "long")
        if node.kind == "null" and (kind in ("any", "null", "raw") or self.field.optional):
            return np.full(len(rows), np.nan) if kind == "number" else [None] * len(rows)
        if kind == "any":
            return self._of_any_type(node, read, stops)
        if node.convert and whole:
            if kind != "moment":
                return None
            if node.logical == "date":
                return np.clip(read, -1, 2**31) * 86_400_000
            return read // _TICKS_PER_MS[str(node.logical)]
        if node.convert:
            return self._converted(node, rows, self._source.slices(read, stops))
        if kind == "text" and node.kind == "string":
            return self._source.texts(read, stops)
        if kind == "text" and node.kind == "enum" and node.names and "".join(node.names).isascii():
            return np.array(node.names, object).take(read, mode="clip").tolist()
        if kind == "integer" and whole:
            return read
        if kind in ("number", "epoch") and whole:
            return read.astype(float)
        if kind in ("number", "epoch") and node.kind in REALS:
            return self._source.reals(read, REALS[node.kind])
        return None

    def _of_any_type(self, node: AvroType, read: Any, stops: Integers) -> list[Any]:
        source = self._source
        values: list[Any]
        if node.kind == "string":
            values = source.texts(read, stops)
        elif node.kind == "enum":
            values = np.array(node.names or [""], object).take(read, mode="clip").tolist()
        elif node.kind == "boolean":
            values = (source.byte(read) == 1).tolist()
        elif node.kind in REALS:
            values = source.reals(read, REALS[node.kind]).tolist()
        elif node.kind in ("int", "long"):
            values = read.tolist()
        else:
            values = source.slices(read, stops)
        if node.convert:  # A value that its logical type cannot hold stays as it is.
            places, found = attempted(node.convert, values, also=ArithmeticError)
            for place, value in zip(places.tolist(), found, strict=True):
                values[place] = value
        return values

    def _converted(self, node: AvroType, rows: Integers, raws: list[bytes]) -> Any:
        """Decimals and UUIDs, which take a step in Python each."""
        kind, convert = self.field.kind, node.convert
        if kind not in _CONVERTED or not convert:
            return None

        def checked(raw: bytes) -> Any:
            if type(value := convert(raw)) not in _CONVERTED[kind]:
                raise TypeError
            return float(value) if kind == "number" else value

        places, found = attempted(checked, raws)
        self._source.refused[np.delete(rows, places)] = True
        values = np.zeros(len(rows), {"text": object, "integer": np.int64, "number": float}[kind])
        values[places] = found
        return values.tolist() if kind == "text" else values
