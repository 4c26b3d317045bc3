"""Finding a delimited table in its first lines: the delimiter, any title, and the header."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import folded, holds_numbers
from sketchpipe.app._tools.files.numbers import is_missing, looks_numeric
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import split
from sketchpipe.schemas._text import counted

Sample = list[tuple[int, str]]
_Rows = list[tuple[int, list[str]]]

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_MAX_TITLE_LINES = 30
_ONE_COLUMN = "\x1f"
# Enough columns to judge a very wide table by.
_GLANCE = 50


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str] | None
    first_line: int
    """Where the data starts."""
    sample: list[list[str]]
    """The first rows of data, all of the table's width."""


def fitted(row: list[str], width: int) -> list[str] | None:
    """The row without empty cells past the table's edge; None if it is ragged."""
    if len(row) == width:
        return row
    return row[:width] if len(row) > width and not any(row[width:]) else None


def looks_like_table(sample: Sample, options: ReadOptions) -> bool:
    """Whether lines with no telling file name have a column of numbers."""
    rows = _rows(sample, _delimiter(sample, options), options)
    width = _usual_width(rows)
    even = [row[:_GLANCE] for _, row in rows if len(row) == width]
    if 2 * len(even) <= len(rows) or not even:
        return False
    if width == 1:
        return all(looks_numeric(row[0]) or is_missing(row[0]) for row in even[1:] or even) and (
            holds_numbers([row[0] for row in even])
        )
    return any(map(holds_numbers, zip(*(even[1:] or even), strict=True)))


def find_layout(sample: Sample, options: ReadOptions, report: Report) -> Layout | None:
    """None if there is no data."""
    if sample and (declared := _DECLARED.fullmatch(sample[0][1])):
        delimiter, sample = options.delimiter or declared[1], sample[1:]
    else:
        delimiter = _delimiter(sample, options)
    rows = _rows(sample, delimiter, options)
    if not rows:
        if any(line.strip(delimiter + ' \t"') for _, line in sample):
            raise report.error("a quote is left open; see --no-quotes", sample[0][0])
        return None
    width = _usual_width(rows)
    titles = 0 if options.skip_lines else _count_titles(rows, width)
    title, rows = rows[:titles], rows[titles:]
    line, top = rows[0]
    # The first row sets the width, less the empty columns that a trailing delimiter makes.
    width = len(top)
    while not any(len(row) >= width and row[width - 1] for _, row in rows if len(row) <= len(top)):
        width -= 1
    top = top[:width]
    body = [cells for _, row in rows[1:] if (cells := fitted(row, width))]
    header = options.header
    if header is None:
        header = _is_header(line, top, body, options, report)
    if title:
        last, words = title[-1]
        if not header and last + 1 == line and not words[0].startswith("#"):
            raise report.error(
                f"it fills {counted(sum(map(bool, words)), 'cell')} of {width}; pass "
                f"--skip-lines {last} if it is a title, or --decimal comma if commas are decimal",
                last,
            )
        span = f"line {last}" if len(title) == 1 else f"lines {title[0][0]} to {last}"
        report.notice(f"left out {span} above the table: {shown(title[0][1][0])}")
    if not header:
        return Layout(delimiter, None, line, [top, *body])
    if len(rows) == 1:
        return None
    if not body:
        problem = f"it has {counted(len(rows[1][1]), 'cell')} and the header has {width}"
        raise report.error(f"{problem}; see --delimiter, --skip-lines and --split", rows[1][0])
    first_line = line + 1 + sum(name.count("\n") for name in top)
    if fitted(rows[1][1], width) and _is_second_header(body, options):
        problem = f"{shown(', '.join(body[0]))} has no numbers, like units or a second header"
        remedy = f"--skip-lines {line} makes it the header"
        report.bad_line(rows[1][0], Unreadable(problem, remedy))
        first_line, body = rows[1][0] + 1, body[1:]
    return Layout(delimiter, top, first_line, body)


def _is_second_header(body: list[list[str]], options: ReadOptions) -> bool:
    if options.fill is not None or options.item_column or any(map(looks_numeric, body[0])):
        return False
    heads = [column[0] for column in zip(*body, strict=True) if holds_numbers(column[1:])]
    return len(heads) > 1 and all(heads)


def _rows(sample: Sample, delimiter: str, options: ReadOptions) -> _Rows:
    if not sample:
        return []
    rows = split(sample[0][0], [line for _, line in sample], delimiter, options.quotes)
    return [(line, row) for line, row in rows if isinstance(row, list) and any(row)]


def _usual_width(rows: _Rows) -> int:
    counts = Counter(len(row) for _, row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(sample: Sample, options: ReadOptions) -> str:
    """The one that splits most lines evenly; of equals, the one that yields most numbers."""
    if options.delimiter:
        return options.delimiter
    text = "\n".join(line for _, line in sample)
    best, best_score = _ONE_COLUMN, (0.0, 0.0)
    for delimiter in "\t;,| ":
        if delimiter not in text:
            continue
        if delimiter == "," and options.decimal == "," and '"' not in text:
            continue
        rows = _rows(sample, delimiter, options)
        width = _usual_width(rows)
        if width < 2:
            # A header may be wider than ragged rows under it, which must then be refused.
            if delimiter != " " and rows and len(rows[0][1]) > 1 and best == _ONE_COLUMN:
                best = delimiter
            continue
        even = [row for _, row in rows if len(row) == width]
        cells = [cell for row in even[1:][-20:] or even for cell in row[:_GLANCE]]
        numeric = sum(map(looks_numeric, cells)) / len(cells)
        if delimiter == " " and (best != _ONE_COLUMN or numeric < 0.8):
            continue
        if (score := (len(even) / len(rows), numeric)) > best_score and (
            # Commas may be decimal marks, so they must do clearly better than a rarer delimiter.
            delimiter != "," or best_score[0] <= 0.5 or numeric > best_score[1] or not best_score[1]
        ):
            best, best_score = delimiter, score
    return best


def _count_titles(rows: _Rows, width: int) -> int:
    """How many rows at the top are a title or notes: text that does not fill the table."""
    count = 0
    for place, ((line, row), (next_line, below)) in enumerate(pairwise(rows[:_MAX_TITLE_LINES])):
        if not row[0] or looks_numeric(row[0]):
            break
        filled, set_apart = sum(map(bool, row)), next_line > line + 1
        comment = row[0].startswith("#") and (len(row) != width or below[0].startswith("#"))
        if width == 1:
            under = [cells[0] for _, cells in rows[place + 2 :]]
            if comment or (set_apart and not looks_numeric(below[0]) and holds_numbers(under)):
                count = place + 1
                continue
            break
        if comment or (count == place and (filled == 1 or len(row) < width)):
            count = place + 1
        elif filled > 2 or filled >= width:
            break
        elif set_apart and not any(map(looks_numeric, below)):
            # "Exported:,2024,," could be a row with gaps, so a blank line and a header must follow.
            count = place + 1
    return count


def _is_header(
    line: int, top: list[str], body: list[list[str]], options: ReadOptions, report: Report
) -> bool:
    chosen = {
        folded(part) for choice in options.chosen_columns for part in (choice, *choice.split(","))
    }
    if any(folded(name) in chosen and not looks_numeric(name) for name in top if name):
        return True
    if not body:
        return not any(map(looks_numeric, top))
    columns = list(zip(*body, strict=True))
    numeric = [place for place, column in enumerate(columns) if holds_numbers(column)]
    if not numeric:
        if any(map(looks_numeric, top)) or all(map(tuple.__contains__, columns, top)):
            return False
        report.notice(f"line {line} is taken as the header; --no-header reads it as data")
        return True
    heads = [top[place] for place in numeric]
    numbers = [head for head in heads if looks_numeric(head)]
    words = [head for head in heads if not looks_numeric(head) and not is_missing(head)]
    if words and not numbers:
        return True
    if not top[0] and top[1:] == list(map(str, range(len(top) - 1))):
        return True  # pandas, with its index and numbered columns.
    if words or _are_labels(numbers, [[row[place] for place in numeric] for row in body]):
        raise report.error(
            f"cannot tell if this line ({shown(', '.join(top))}) is a header; "
            "pass --header or --no-header",
            line,
        )
    if len(numeric) < len(top):
        report.notice(f"line {line} is read as data; --header takes it as the column names")
    return False


def _are_labels(heads: list[str], body: list[list[str]]) -> bool:
    """Whether numbers at the top are years, or count the columns, unlike those below."""
    if len(heads) < 2 or not all(head.isdecimal() and len(head) < 7 for head in heads):
        return False
    values = list(map(int, heads))
    if all(1900 <= value <= 2100 for value in values) and values == sorted(set(values)):
        return not all(len(cell) == 4 and cell[:2] in ("19", "20") for cell in body[0])
    if values != list(range(len(values))):
        return False
    if all(cell.isdecimal() and len(cell) < 7 for cell in body[0]):
        return len(values) > 2 and any(int(b) != int(a) + 1 for a, b in pairwise(body[0]))
    return True
