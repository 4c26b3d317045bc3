"""Cells to batches, for every format that has columns."""

from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from sketchpipe.app._tools.files import cells
from sketchpipe.app._tools.files.batch import Batch, Floats
from sketchpipe.app._tools.files.columns import Columns
from sketchpipe.app._tools.files.numbers import Numbers, is_ambiguous, plain_array
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.vectors import Vectors
from sketchpipe.schemas._records import joined

Row = Sequence[Any]

# A spreadsheet's day numbers from 1982 to 2091, if they are taken for seconds.
_DAY_NUMBERS_MS = range(30_000_000, 70_000_000)


def weight(value: float) -> float:
    if value < 0:
        raise Unreadable(f"the weight {value:g} is negative")
    return value


def _default_mark(columns: Sequence[Sequence[Any]], delimiter: str) -> str | None:
    """The decimal mark to assume if no cell shows it. None if 1.250 could mean 1250.

    Countries that group thousands with points do not separate cells with commas, and often use
    semicolons. With other delimiters, a column that has three decimals throughout was written by a
    program.
    """
    if delimiter in ",;":
        return "." if delimiter == "," else None
    doubtful = [each for each in columns if any(is_ambiguous(c) and "." in c for c in each)]
    # A lone digit, such as 0, is as likely among decimals as among thousands.
    digits = (cell.lstrip("+-") for column in doubtful for cell in column)
    mixed = any(len(cell) > 1 and cell.isdecimal() for cell in digits)
    return "." if doubtful and not mixed else None


class Table:
    def __init__(
        self,
        names: Sequence[str] | None,
        sample: Sequence[Row],
        options: ReadOptions,
        report: Report,
        delimiter: str = ",",
    ) -> None:
        """`sample` holds the first rows, all of one width."""
        self.columns = Columns(names, list(zip(*sample, strict=True)), options, report)
        by_column = [[row[place] for row in sample] for place in self.columns.numbers]
        self.numbers = Numbers(
            options, chain.from_iterable(by_column), _default_mark(by_column, delimiter)
        )
        self.vectors = Vectors(options)
        self._report = report
        self._time_format = options.time_format
        self._may_be_days = not self._time_format
        if delimiter in "\t|" and options.decimal is None and self.numbers.mark == ".":
            marked = [cell for cell in chain.from_iterable(by_column) if "." in cell]
            if marked and all(map(is_ambiguous, marked)):
                reading = f"{cells.shown(marked[0])} is read as a decimal"
                report.notice(f"{reading}; with --decimal comma, points group thousands")
        self._texts = [
            (what, places, limit)
            for what, places, limit in (
                ("item", self.columns.item, options.limits.item_length),
                ("key", self.columns.key, options.limits.key_length),
            )
            if places
        ]
        self.text_places = [*self.columns.item, *self.columns.key]
        self.text_places += [] if self.columns.time is None else [self.columns.time]

    def batch(self, line_numbers: Sequence[int], rows: Sequence[Row]) -> Batch:
        if self.columns.is_vector:
            return self._cell_by_cell(line_numbers, rows)
        picked = [[row[place] for place in self.columns.numbers] for row in rows]
        self.numbers.learn(chain.from_iterable(picked))
        values = self._bulk(picked) if len(rows) > 1 else None
        texts = [[row[place] for row in rows] for place in self.text_places]
        batch = None if values is None else self.assemble(values, texts)
        return self._cell_by_cell(line_numbers, rows) if batch is None else batch

    def assemble(self, values: Floats, texts: Sequence[Sequence[Any]]) -> Batch | None:
        """A batch from parsed numbers and the cells of `text_places`. None if any is invalid."""
        found: dict[str, list[Any]] = {}
        columns = iter(texts)
        for what, places, limit in self._texts:
            parts: list[Any] = [cells.texts(each, limit) for each in islice(columns, len(places))]
            if len(parts) > 1 and None not in parts:
                parts = [cells.texts(list(map(joined, zip(*parts, strict=True))), limit)]
            if None in parts:
                return None
            found[what] = parts[0]
        if self.columns.time is not None:
            try:
                found["time"] = [cells.time_ms(cell, self._time_format) for cell in texts[-1]]
            except Unreadable:
                return None
        if self.columns.weight is not None and (values < 0).any():
            return None
        return self._batch(values, found)

    def _batch(self, values: Floats, texts: dict[str, list[Any]]) -> Batch:
        if self._may_be_days and texts.get("time") and texts["time"][0] in _DAY_NUMBERS_MS:
            self._may_be_days = False
            self._report.notice(
                "its times are read as seconds of 1 January 1970; if they are a spreadsheet's day "
                "numbers, format the column as dates before saving"
            )
        if "item" not in texts:
            return Batch(values, None, texts.get("key"), texts.get("time"))
        weights = None if self.columns.weight is None else values[:, 0]
        return Batch(texts["item"], weights, texts.get("key"), texts.get("time"))

    def _bulk(self, picked: list[list[Any]]) -> Floats | None:
        types = set(map(type, chain.from_iterable(picked)))
        if types == {str}:
            shape = (len(picked), len(self.columns.numbers))
            values = self.numbers.bulk(list(map("|".join, picked)), "|")
            return values if values is not None and values.shape == shape else None
        return plain_array(picked) if types <= {int, float} else None

    def _cell_by_cell(self, line_numbers: Sequence[int], rows: Sequence[Row]) -> Batch:
        values = []
        texts: dict[str, list[Any]] = {what: [] for what, _, _ in self._texts}
        if self.columns.time is not None:
            texts["time"] = []
        for line, row in zip(line_numbers, rows, strict=True):
            numbers: Any = []
            place = 0
            words: list[str | int] = []
            try:
                for place in self.columns.numbers:
                    if self.columns.is_vector:
                        numbers = self.vectors.one(row[place])
                        continue
                    number = self.numbers.one(row[place])
                    numbers.append(weight(number) if place == self.columns.weight else number)
                for what, places, limit in self._texts:
                    parts = []
                    for place in places:
                        parts.append(cells.text(row[place], what, limit))
                    words.append(cells.joined_text(parts, what, limit))
                if self.columns.time is not None:
                    place = self.columns.time
                    words.append(cells.time_ms(row[place], self._time_format))
            except Unreadable as fault:
                fault.column = self.columns.label(place)
                self._report.bad_line(line, fault)
                continue
            values.append(numbers)
            for column, word in zip(texts.values(), words, strict=True):
                column.append(word)
        empty = np.empty((0, len(self.columns.numbers)))
        return self._batch(np.array(values, dtype=np.float64) if values else empty, texts)
