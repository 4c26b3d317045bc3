"""Delimited text: CSV, TSV and their relatives.

Reading line by line defines what a file means, and reports what is wrong with it. Each chunk is
first tried with `bulk`, which is only a faster way to the same result.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import compress

import numpy as np

from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch
from sketchpipe.app._tools.files.bulk import Bulk, Cells
from sketchpipe.app._tools.files.layout import Layout, find_layout, fitted
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.numbers import in_range
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import OpenQuote, split
from sketchpipe.app._tools.files.table import Table
from sketchpipe.app._tools.files.totals import Totals
from sketchpipe.schemas._records import MAX_MAGNITUDE
from sketchpipe.schemas._text import counted

_MAX_HELD_LINES = 2**17


def read(lines: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    if layout := find_layout(sample := lines.sample(), options, report):
        # Python's csv module writes a blank line after each row on Windows, by default.
        double_spaced = len(sample) > 4 and not any(line.strip() for _, line in sample[1::2])
        yield from _Reader(layout, options, report, double_spaced).batches(lines)


class _Reader:
    def __init__(
        self, layout: Layout, options: ReadOptions, report: Report, double_spaced: bool
    ) -> None:
        self._layout = layout
        self._options = options
        self._report = report
        self._table = table = Table(layout.names, layout.sample, options, report, layout.delimiter)
        self._width = table.columns.width
        self._bulk = Bulk(
            layout.delimiter, options.quotes, self._width, table.columns.numbers, table.text_places
        )
        self._totals = Totals(table, layout.delimiter, options, report)
        self._empty_rows = 0
        self._spaced = False
        # In a lone column of numbers a blank line is an empty cell, unless it ends the file.
        self._has_gaps = self._width == 1 and bool(table.columns.numbers)
        self._has_gaps &= not table.columns.is_vector
        self._blank_is_gap = self._has_gaps and not double_spaced
        self._gaps = self._blank_lines = 0

    def batches(self, source: Lines) -> Iterator[Batch]:
        # Lines wait in `held` if later lines decide their meaning: a quoted cell that is still
        # open, or a row that counts as totals only if it is the last.
        start, totals = self._layout.first_line, self._totals
        held: list[str] = []
        for first, count, text in source.blocks():
            if not held:
                if (above := max(0, start - first)) >= count:
                    continue
                start, count, text = first + above, count - above, text.split("\n", above)[-1]
                if not totals.may_be_in(text):
                    batch, held = self._read(range(start, start + count), text, final=False)
                    start += count - len(held)
                    yield batch
                    continue
            lines = held + text.split("\n")
            used = yield from self._around_totals(start, lines[: totals.last_place(lines)], False)
            held, start = lines[used:], start + used
            if len(held) > _MAX_HELD_LINES:
                raise self._report.error("too many lines follow an open quote or a total", start)
        end = totals.last_place(held)
        yield from self._around_totals(start, held[:end], final=True)
        if end < len(held):
            totals.leave_out(start + end, held[end])
        totals.finish()
        if self._empty_rows:
            self._report.notice(f"left out {counted(self._empty_rows, 'row')} of empty cells")
        if self._gaps:
            gaps = f"{counted(self._gaps, 'blank line')} among the numbers"
            hint = f"left out {gaps}; --fill NUMBER stands in for missing values"
            self._report.notice(hint if self._options.fill is None else f"filled {gaps}")

    def _around_totals(
        self, first: int, lines: list[str], final: bool
    ) -> Generator[Batch, None, int]:
        """Returns how many of the lines the batches cover."""
        used = 0

        def up_to(end: int, final: bool) -> Iterator[Batch]:
            nonlocal used
            if used < end:
                batch, rest = self._read(
                    range(first + used, first + end), "\n".join(lines[used:end]), final
                )
                used = end - len(rest)
                yield batch

        for place in self._totals.places(lines):
            yield from up_to(place, final=False)
            if used == place and self._totals.is_totals(first + place, lines[place]):
                self._totals.leave_out(first + place, lines[place])
                used += 1
        yield from up_to(len(lines), final)
        return used

    def _read(self, numbers: range, text: str, final: bool) -> tuple[Batch, list[str]]:
        """The batch, and the lines at the end that it does not cover."""
        if (batch := self._in_bulk(numbers, text)) is not None:
            return self._totals.add(batch), []
        batch, rest = self._line_by_line(numbers.start, text.split("\n"), final)
        return self._totals.add(batch), rest

    def _line_by_line(self, first: int, lines: list[str], final: bool) -> tuple[Batch, list[str]]:
        numbers: list[int] = []
        rows: list[list[str]] = []
        for line, row in split(first, lines, self._layout.delimiter, self._options.quotes):
            if isinstance(row, OpenQuote) and not final:
                return self._table.batch(numbers, rows), lines[line - first :]
            if isinstance(row, Unreadable):
                fault = row
            elif not any(row) and not (self._has_gaps and '"' in lines[line - first]):
                self._empty_rows += bool(lines[line - first].strip())
                self._blank_lines += self._blank_is_gap and not lines[line - first].strip()
                continue
            elif (cells := fitted(row, self._width)) is None:
                fault = Unreadable(f"it has {counted(len(row), 'cell')}, not {self._width}")
                fault.column = f"column {min(len(row), self._width) + 1}"
                if self._layout.names is None:
                    fault.remedy = "--split reads lines of several items"
            elif cells == self._layout.names and not cells[-1].isdecimal() and self._width > 1:
                fault = Unreadable("it repeats the header")
            else:
                if self._has_gaps and (gaps := self._take_gaps(line, bool(cells[0]))):
                    numbers += [line] * gaps
                    rows += [[""]] * gaps
                if any(cells):
                    numbers.append(line)
                    rows.append(cells)
                continue
            if self._options.bad_lines == "stop":
                self._table.batch(numbers, rows)  # An earlier line's error comes first.
            self._report.bad_line(line, fault)
        return self._table.batch(numbers, rows), []

    def _take_gaps(self, line: int, has_value: bool) -> int:
        """How many cells to fill: the blank lines above this one, and itself if it is `""`."""
        gaps, self._blank_lines = self._blank_lines + (not has_value), 0
        self._gaps += gaps
        if self._options.fill is None:
            return 0
        if gaps > MAX_CELLS:
            raise self._report.error(f"more than {MAX_CELLS:,} blank lines come before it", line)
        return gaps

    def _in_bulk(self, numbers: Sequence[int], text: str) -> Batch | None:
        table, names = self._table, self._layout.names
        if table.columns.is_vector or self._blank_lines:
            return None
        if self._spaced and self._width > 1:
            lines = text.split("\n")
            numbers, text = list(compress(numbers, lines)), "\n".join(filter(None, lines))
        if (cells := self._bulk.parse(text, len(numbers), table.numbers.mark)) is None:
            # Looking for blank lines takes time, so that waits until a chunk has failed.
            if not self._spaced and "\n\n" in f"\n{text}\n":
                self._spaced = True
                return self._in_bulk(numbers, text)
            return None
        values, texts = cells.values, cells.texts
        if names and self._width > 1 and not values.shape[1]:
            # With no column of numbers, a repeated header would parse without an error.
            item_name, header = names[table.text_places[0]], self._layout.delimiter.join(names)
            if item_name in texts[0] and header in text.replace('"', ""):
                return None
        if in_range(values) and all(map(all, texts)):
            return table.assemble(values, texts)
        return self._with_missing_cells(numbers, cells)

    def _with_missing_cells(self, numbers: Sequence[int], cells: Cells) -> Batch | None:
        """Fill missing values if --fill is given. Other bad lines are read line by line."""
        values, texts = cells.values, cells.texts
        good, dim = np.ones(len(values), bool), max(1, values.shape[1])
        odd = np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE))
        if self._options.fill is not None:
            missing = np.isnan(values.flat[odd])
            values.flat[odd[missing]] = self._options.fill
            rows, gaps = np.unique(odd[missing] // dim, return_counts=True)
            for row in rows[gaps == dim].tolist():  # A line of empty cells is no row.
                good[row] = bool(cells.line(row).strip(self._layout.delimiter + ' \t"'))
            odd = odd[~missing]
        good[odd // dim] = False
        for column in texts:
            if not all(column):
                good &= np.fromiter(map(bool, column), bool, len(column))
        if not good.all():
            if self._has_gaps:
                return None
            kept = good.tolist()
            values, texts = (
                values.compress(good, axis=0),
                [list(compress(column, kept)) for column in texts],
            )
        if (batch := self._table.assemble(values, texts)) is not None:
            for row in np.flatnonzero(~good).tolist():
                self._line_by_line(numbers[row], [cells.line(row)], final=True)
        return batch
