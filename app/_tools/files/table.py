"""Cells to batches, for every format that has columns."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from sketchpipe.app._tools.files import cells
from sketchpipe.app._tools.files.batch import Batch, Floats
from sketchpipe.app._tools.files.columns import Columns
from sketchpipe.app._tools.files.numbers import Numbers, in_range
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable

Row = Sequence[Any]


def weight(value: float) -> float:
    if value < 0:
        raise Unreadable(f"the weight {value:g} is negative")
    return value


class Table:
    def __init__(
        self,
        names: Sequence[str] | None,
        sample: Sequence[Row],
        options: ReadOptions,
        report: Report,
        default_mark: str | None = ".",
    ) -> None:
        """`sample` holds the first rows, all of one width."""
        self.columns = Columns(names, list(zip(*sample, strict=True)), options, report)
        self.numbers = Numbers(options, default_mark)
        self.numbers.learn(row[place] for row in sample for place in self.columns.numbers)
        self._report = report
        self._texts = [
            (what, place, limit)
            for what, place, limit in (
                ("item", self.columns.item, options.limits.item_length),
                ("key", self.columns.key, options.limits.key_length),
            )
            if place is not None
        ]
        self.text_places = [place for _, place, _ in self._texts]
        self.text_places += [] if self.columns.time is None else [self.columns.time]

    def batch(self, line_numbers: Sequence[int], rows: Sequence[Row]) -> Batch:
        picked = [[row[place] for place in self.columns.numbers] for row in rows]
        self.numbers.learn(chain.from_iterable(picked))
        values = self._bulk(picked)
        texts = [[row[place] for row in rows] for place in self.text_places]
        batch = None if values is None else self.assemble(values, texts)
        return self.cell_by_cell(line_numbers, rows) if batch is None else batch

    def assemble(self, values: Floats, texts: Sequence[Sequence[Any]]) -> Batch | None:
        """A batch from parsed numbers and the cells of `text_places`; None if any is amiss."""
        found: dict[str, list[Any]] = {}
        for (what, _, limit), column in zip(self._texts, texts, strict=False):
            if (clean := cells.texts(column, limit)) is None:
                return None
            found[what] = clean
        if self.columns.time is not None:
            try:
                found["time"] = list(map(cells.time_ms, texts[-1]))
            except Unreadable:
                return None
        if self.columns.weight is not None and (values < 0).any():
            return None
        return self._batch(values, found)

    def _batch(self, values: Floats, texts: dict[str, list[Any]]) -> Batch:
        if "item" not in texts:
            return Batch(values, None, texts.get("key"), texts.get("time"))
        weights = None if self.columns.weight is None else values[:, 0]
        return Batch(texts["item"], weights, texts.get("key"), texts.get("time"))

    def _bulk(self, picked: list[list[Any]]) -> Floats | None:
        types = set(map(type, chain.from_iterable(picked)))
        shape = (len(picked), len(self.columns.numbers))
        if types == {str}:
            values = self.numbers.bulk(list(map("|".join, picked)), "|")
            return values if values is not None and values.shape == shape else None
        if not types <= {int, float}:
            return None
        try:
            values = np.array(picked, dtype=np.float64).reshape(shape)
        except OverflowError:
            return None
        return values if in_range(values) else None

    def cell_by_cell(
        self,
        line_numbers: Sequence[int],
        rows: Sequence[Row],
        vector: Callable[[Any], list[float]] | None = None,
    ) -> Batch:
        """`vector` reads a cell that holds a whole row."""
        values = []
        texts: dict[str, list[Any]] = {what: [] for what, _, _ in self._texts}
        if self.columns.time is not None:
            texts["time"] = []
        for line, row in zip(line_numbers, rows, strict=True):
            numbers, place = [], 0
            words: list[str | int] = []
            try:
                for place in self.columns.numbers:
                    if vector:
                        numbers += vector(row[place])
                        continue
                    number = self.numbers.one(row[place])
                    numbers.append(weight(number) if place == self.columns.weight else number)
                for what, place, limit in self._texts:
                    words.append(cells.text(row[place], what, limit))
                if self.columns.time is not None:
                    words.append(cells.time_ms(row[place := self.columns.time]))
            except Unreadable as fault:
                fault.column = self.columns.label(place)
                self._report.bad_line(line, fault)
                continue
            values.append(numbers)
            for column, word in zip(texts.values(), words, strict=True):
                column.append(word)
        empty = np.empty((0, len(self.columns.numbers)))
        return self._batch(np.array(values, dtype=np.float64) if values else empty, texts)
