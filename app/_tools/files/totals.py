"""Finding the rows of totals that a spreadsheet puts in a table.

A last row that starts with "Total" or "Subtotal" is a row of totals. Elsewhere those words may be
data, so a row counts as totals only if its numbers are the sums of the rows above it. A doubtful
row is read as data, with a notice.
"""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import split
from sketchpipe.app._tools.files.table import Table

_STEMS = ("tota", "sum", "gesamt", "итого", "计", "計")
_WORDS = "totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計"
_SURE_WORDS = "(grand |sub[- ]?|sous-)tota(ls?|le|al)|zwischensumme|小计|小計"
_LAST = re.compile(
    rf"""[\s",;|]*((grand |sub)totals?|{_WORDS}):?[ "]*([,;|\t]| +[-0-9])""", re.IGNORECASE
)
_SURE = re.compile(rf"(\S+ )?({_SURE_WORDS}):?|({_SURE_WORDS}):? \S+", re.IGNORECASE)
_ANY_SURE = re.compile(_SURE_WORDS, re.IGNORECASE)
_ANY = re.compile(rf"\b({_WORDS}|{_SURE_WORDS})\b", re.IGNORECASE)
# After so many rows that do not add up, the word is taken to be data in this file.
_MAX_MISSES = 100
# How far a total may be from the sum of rounded cells. A surer label allows more.
_ROUNDING, _SURE_ROUNDING = 1e-4, 1e-2
# A whole number below this may equal the sum above it by chance.
_SMALL = 100


def _is_labelled(cells: list[str]) -> bool:
    return any(map(_SURE.fullmatch, cells))


class Totals:
    def __init__(self, table: Table, delimiter: str, options: ReadOptions, report: Report) -> None:
        self._table = table
        self._delimiter = delimiter
        self._options = options
        self._report = report
        # The column sums of the rows since the last row of totals, and of all rows.
        self._sums = np.zeros((2, len(table.columns.numbers)))
        self._rows = self._misses = self._found = 0
        self._notice_given = False

    def may_be_in(self, text: str) -> bool:
        if self._options.totals == "keep":
            return False
        # Looking for one letter is ten times faster than for a word, and numbers have few.
        stems = [stem for stem in _STEMS if all(c in text or c.upper() in text for c in stem)]
        return bool(stems) and any(map(text.lower().__contains__, stems))

    def add(self, batch: Batch) -> Batch:
        """Take note of rows that are data."""
        values = batch.weights if isinstance(batch.records, list) else batch.records
        if values is not None and len(batch) and not self._table.columns.is_vector:
            self._sums += np.einsum("i...->...", values)
            self._rows += len(batch)
        return batch

    def last_place(self, lines: list[str]) -> int:
        """The position of the last line if it is labelled as totals, and otherwise `len(lines)`."""
        if self._options.totals != "keep":
            for place in reversed(range(len(lines))):
                if lines[place].strip(self._delimiter + ' \t"'):
                    return place if _LAST.match(lines[place]) else len(lines)
        return len(lines)

    def places(self, lines: list[str]) -> Iterator[int]:
        """The positions of the lines that may be totals, to be checked with `is_totals`."""
        if self._options.totals == "keep" or self._table.columns.width == 1:
            return
        for place, line in enumerate(map(str.lower, lines)):
            if not ("tota" in line or "sum" in line or "gesamt" in line or not line.isascii()):
                continue
            may_add_up = self._misses < _MAX_MISSES and self._sums.size and _ANY.search(line)
            may_need_notice = not self._notice_given and _ANY_SURE.search(line)
            if may_add_up or (may_need_notice and _is_labelled(self._cells(lines[place]))):
                yield place

    def is_totals(self, number: int, line: str) -> bool:
        """Whether the line is a row of totals. All rows above it must have been added."""
        cells = self._cells(line)
        labelled = _is_labelled(cells)
        sums = self._sums_in(cells, labelled)
        by_chance = len(sums) == 1 and sums[0] % 1 == 0 and abs(sums[0]) < _SMALL and all(cells)
        found = bool(sums) and (not by_chance or (labelled and self._rows > 1))
        if not found and (labelled or sums) and not self._notice_given:
            self._notice_given = True
            self._report.notice(
                f"line {number} is read as data, though {shown(line)} may be a row of totals"
            )
        self._misses = 0 if found else self._misses + 1
        return found

    def leave_out(self, number: int, line: str) -> None:
        """Leave out a row of totals. Raises unless the user gave --totals skip."""
        found = f"{shown(line)} looks like a row of totals"
        if self._options.totals is None:
            remedy = "--totals skip leaves it out, and --totals keep reads it as data"
            raise self._report.error(f"{found}; {remedy}", number)
        self._sums[0] = 0
        self._found += 1
        if self._found <= 5:
            self._report.notice(f"left out line {number}: {found}")

    def finish(self) -> None:
        if self._found > 5:
            self._report.notice(f"left out {self._found:,} rows of totals in all")

    def _cells(self, line: str) -> list[str]:
        _, row = next(split(1, [line], self._delimiter, self._options.quotes))
        return [] if isinstance(row, Unreadable) else row

    def _sums_in(self, cells: list[str], labelled: bool) -> list[float]:
        """The row's numbers that add up the rows above, if at least half of them do."""
        if self._rows < (1 if labelled else 2) or len(cells) < self._table.columns.width:
            return []
        values = np.zeros(self._sums.shape[1])
        for column, place in enumerate(self._table.columns.numbers):
            with contextlib.suppress(Unreadable):
                values[column] = self._table.numbers.one(cells[place]) if cells[place] else 0
        # Such a row may leave some columns blank, and hold the means of others.
        equal = np.isclose(self._sums, values, _SURE_ROUNDING if labelled else _ROUNDING, 0)
        sums: list[float] = values[max(equal & (values != 0), key=np.count_nonzero)].tolist()
        return sums if 2 * len(sums) >= np.count_nonzero(values) else []
