"""Lines to cells, by the quoting rules of CSV."""

import csv
import re
from collections.abc import Iterator

from sketchpipe.app._tools.files.report import Unreadable

_CUT_SHORT = "unexpected end of data"


class OpenQuote(Unreadable):
    """The lines end inside a quoted cell. More lines may close it."""


def split(
    first: int, lines: list[str], delimiter: str, quotes: bool
) -> Iterator[tuple[int, list[str] | Unreadable]]:
    """Each row's first line number, with its trimmed cells or with what is wrong with it."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    start = 0
    while start < len(lines):
        # Strict, or a stray quote would silently swallow the lines after it.
        reader = csv.reader(
            (lines[place] + "\n" for place in range(start, len(lines))),
            delimiter=delimiter,
            quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=True,
        )
        base = start
        try:
            for row in reader:
                yield first + start, list(map(str.strip, row))
                start = base + reader.line_num
        except csv.Error as error:
            yield first + start, _recover(lines[start], delimiter, str(error))
            start += 1


def split_laxly(line: str, delimiter: str) -> list[str]:
    """The cells of a line that `split` refuses, as a spreadsheet would show them."""
    try:
        row = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        row = line.split(delimiter)
    return list(map(str.strip, row))


def _recover(line: str, delimiter: str, error: str) -> list[str] | Unreadable:
    remedy = "--no-quotes reads quotes as plain text"
    if error == _CUT_SHORT:
        return OpenQuote("a quote is never closed", remedy)
    if "field limit" in error:
        limit = csv.field_size_limit()
        return Unreadable(f"a cell is longer than {limit:,} characters, or a quote is left open")
    # Columns that are lined up with spaces have them after the closing quote.
    closed = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', line)
    try:
        row = next(csv.reader([closed], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return Unreadable("a quote is left open, or text follows a closing quote", remedy)
    return list(map(str.strip, row))
