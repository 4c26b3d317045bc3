"""Delimited text: CSV, TSV and their relatives."""

import re
from collections.abc import Iterator

import numpy as np

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.layout import Layout, find_layout, fitted
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import OpenQuote, split
from sketchpipe.app._tools.files.table import Table
from sketchpipe.schemas._text import counted

_TOTAL = re.compile(
    r"""[\s",;|]*((grand |sub)?totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計)"""
    r""":?[ "]*([,;|\t]| +[-0-9])""",
    re.IGNORECASE,
)


def read(lines: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    if layout := find_layout(lines.sample(), options, report):
        yield from _Reader(layout, options, report).batches(lines)


class _Reader:
    def __init__(self, layout: Layout, options: ReadOptions, report: Report) -> None:
        self._layout = layout
        self._options = options
        self._report = report
        # Semicolons come from places where 1.234 is more than a thousand.
        mark = None if layout.delimiter == ";" else "."
        self._table = Table(layout.names, layout.sample, options, report, mark)
        self._width = self._table.columns.width
        self._empty_rows = 0

    def batches(self, source: Lines) -> Iterator[Batch]:
        # Lines wait in `held` while what follows decides their meaning: a quoted cell that is
        # still open, or a row that is one of totals if it proves to be the last.
        start = self._layout.first_line
        held: list[str] = []
        for first, lines in source:
            if not held:
                lines, start = lines[max(0, start - first) :], max(start, first)
            lines = held + lines
            end = self._totals_place(lines)
            batch, used = self._read(start, lines[:end], final=False)
            yield batch
            held, start = lines[used:], start + used
            if len(held) > 2**17:
                raise self._report.error("too many lines follow an open quote or a total", start)
        end = self._totals_place(held)
        if end < len(held):
            found = f"{shown(held[end])} looks like a row of totals"
            if self._options.totals is None:
                remedy = "--totals skip leaves it out, and --totals keep reads it as data"
                raise self._report.error(f"{found}; {remedy}", start + end)
            self._report.notice(f"left out line {start + end}: {found}")
        yield self._read(start, held[:end], final=True)[0]
        if self._empty_rows:
            self._report.notice(f"left out {counted(self._empty_rows, 'row')} of empty cells")

    def _totals_place(self, lines: list[str]) -> int:
        if self._options.totals != "keep":
            for place in reversed(range(len(lines))):
                if lines[place].strip(self._layout.delimiter + ' \t"'):
                    return place if _TOTAL.match(lines[place]) else len(lines)
        return len(lines)

    def _read(self, first: int, lines: list[str], final: bool) -> tuple[Batch, int]:
        """The batch, and how many of the lines it covers."""
        if (batch := self._read_plain(lines)) is not None:
            return batch, len(lines)
        numbers: list[int] = []
        rows: list[list[str]] = []
        for line, row in split(first, lines, self._layout.delimiter, self._options.quotes):
            if isinstance(row, OpenQuote) and not final:
                return self._table.batch(numbers, rows), line - first
            if isinstance(row, Unreadable):
                fault = row
            elif not any(row):
                self._empty_rows += bool(lines[line - first].strip())
                continue
            elif (cells := fitted(row, self._width)) is None:
                fault = Unreadable(f"it has {counted(len(row), 'cell')}, not {self._width}")
                fault.column = f"column {min(len(row), self._width) + 1}"
                if self._layout.names is None:
                    fault.remedy = "--split reads lines of several items"
            elif cells == self._layout.names and not cells[-1].isdecimal() and self._width > 1:
                fault = Unreadable("it repeats the header")
            else:
                numbers.append(line)
                rows.append(cells)
                continue
            if self._options.bad_lines == "stop":
                self._table.batch(numbers, rows)  # An earlier line's error comes first.
            self._report.bad_line(line, fault)
        return self._table.batch(numbers, rows), len(lines)

    def _read_plain(self, lines: list[str]) -> Batch | None:
        """The fast way, for lines with no quotes and nothing amiss."""
        table, delimiter, names = self._table, self._layout.delimiter, self._layout.names
        lines = list(filter(None, lines))
        if {line.count(delimiter) for line in lines} != {self._width - 1}:
            return None
        text = delimiter.join(lines)
        if '"' in text or (delimiter == " " and ("  " in f" {text} " or "\t" in text)):
            return None
        values = np.empty((len(lines), 0))
        if table.columns.numbers:
            if (parsed := table.numbers.bulk(lines, delimiter, table.columns.numbers)) is None:
                return None
            values = parsed
        texts = [
            [line.split(delimiter, place + 1)[place].strip() for line in lines]
            for place in table.text_places
        ]
        if names and texts and not table.columns.numbers and delimiter.join(names) in lines:
            return None
        return table.assemble(values, texts)
