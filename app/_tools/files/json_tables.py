"""JSON lists that are the lines of a table, as spreadsheets' APIs give them."""

from collections.abc import Iterable, Iterator
from typing import Any

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.columns import holds_numbers
from sketchpipe.app._tools.files.header import has_header
from sketchpipe.app._tools.files.numbers import is_missing, looks_numeric
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.table import Table
from sketchpipe.app._tools.files.vectors import holds_vectors
from sketchpipe.schemas._text import counted


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not is_missing(cell) and not looks_numeric(cell)


def may_start(first: Any, options: ReadOptions) -> bool:
    """False if the first value is a record of rows or of items, whatever follows it."""
    if not isinstance(first, list) or not first:
        return False
    if options.chosen_columns or options.header:
        return True
    return options.kind != "items" and any(map(_is_word, first))


def is_table(sample: list[Any], options: ReadOptions, report: Report) -> bool:
    if not may_start(sample[0], options):
        return False
    if options.chosen_columns or options.header:
        return True
    top, *rest = sample
    body = [row for row in rest if isinstance(row, list) and len(row) == len(top)]
    if 2 * len(body) <= len(rest):
        return False
    columns = zip(top, zip(*body, strict=True), strict=True)
    heads = [head for head, cells in columns if holds_numbers(cells) or holds_vectors(cells)]
    if heads and (options.kind == "rows" or all(map(_is_word, heads))):
        return True
    if heads:
        report.notice("each value of each list is one item; see --item-column and --columns")
    return False


def read(
    chunks: Iterable[tuple[list[int], list[Any]]],
    sample: list[Any],
    options: ReadOptions,
    report: Report,
) -> Iterator[Batch]:
    top, width = sample[0], len(sample[0])
    body = [row for row in sample[1:] if isinstance(row, list) and len(row) == width]
    header = options.header
    if header is None:
        spelt = [["" if c is None else str(c) for c in row] for row in (top, *body)]
        header = has_header(1, spelt[0], spelt[1:], options, report)
    if header and not body:
        raise report.error(f"no list of {counted(width, 'value')} follows the header")
    names = list(map(str, top)) if header else None
    table = Table(names, body if header else [top, *body], options, report)
    for places, values in chunks:
        numbers, rows = [], []
        for number, row in zip(places, values, strict=True):
            if header:
                header = False
            elif isinstance(row, list) and len(row) == width:
                numbers.append(number)
                rows.append(row)
            else:
                fault = Unreadable(f"it is not a list of {counted(width, 'value')}")
                report.bad_line(number, fault)
        yield table.batch(numbers, rows)
