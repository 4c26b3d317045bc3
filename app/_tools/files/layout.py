"""Finding a delimited table in its first lines: the delimiter, any title, and the header."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import holds_numbers
from sketchpipe.app._tools.files.header import has_header
from sketchpipe.app._tools.files.numbers import is_missing, looks_numeric
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import split, split_laxly
from sketchpipe.app._tools.files.vectors import is_vector
from sketchpipe.schemas._text import counted

Sample = list[tuple[int, str]]
_Rows = list[tuple[int, list[str]]]

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_MAX_TITLE_LINES = 30
_ONE_COLUMN = "\x1f"
# Enough columns to judge a very wide table by.
_INSPECTED_COLUMNS = 50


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


def refuse_if_too_wide(sample: Sample, options: ReadOptions, report: Report) -> None:
    """Called before the layout is worked out, which is slow with very many cells."""
    chosen = options.columns or options.exclude or options.stream_columns
    if not sample or chosen or options.kind == "items":
        return
    number, line = next((entry for entry in reversed(sample) if entry[1].strip()), sample[0])
    limit = options.limits.dim
    most = limit + len(options.chosen_columns) + 1  # An index is no part of the row either.
    for delimiter in options.delimiter or "\t;,| ":
        if (width := line.count(delimiter) + 1) > most:
            numbers = filter(looks_numeric, (cell.strip('"') for cell in line.split(delimiter)))
            if next(islice(numbers, most, None), None):
                problem = f"it has {width:,} cells, and for a row's numbers the limit is {limit:,}"
                raise report.error(f"{problem}; --columns chooses some", number)


def looks_like_table(sample: Sample, options: ReadOptions) -> bool:
    """Whether the lines have a column of numbers. For a file whose name gives no format."""
    rows = _rows(sample, _delimiter(sample, options), options)
    width = _usual_width(rows)
    even = [row[:_INSPECTED_COLUMNS] for _, row in rows if len(row) == width]
    if 2 * len(even) <= len(rows) or not even:
        return False
    if width == 1:
        return all(looks_numeric(row[0]) or is_missing(row[0]) for row in even[1:] or even) and (
            holds_numbers([row[0] for row in even])
        )
    return any(map(holds_numbers, zip(*(even[1:] or even), strict=True)))


def find_layout(sample: Sample, options: ReadOptions, report: Report) -> Layout | None:
    """None if there is no data."""
    refuse_if_too_wide(sample, options, report)
    if sample and (declared := _DECLARED.fullmatch(sample[0][1])):
        delimiter, sample = options.delimiter or declared[1], sample[1:]
    else:
        delimiter = _delimiter(sample, options)
    rows = _rows(sample, delimiter, options)
    if not rows:
        if any(line.strip(delimiter + ' \t"') for _, line in sample):
            raise report.error("a quote is left open; see --no-quotes", sample[0][0])
        return None
    # A line with a stray quote keeps its place: as a title, as the header, or to be refused.
    rows = _rows(sample, delimiter, options, lax=True)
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
        header = has_header(line, top, body, options, report)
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
        # In a lone column, empty cells may come before the first value.
        first_line = sample[0][0] if width == 1 and not title else line
        return Layout(delimiter, None, first_line, [top, *body])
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


def _rows(sample: Sample, delimiter: str, options: ReadOptions, lax: bool = False) -> _Rows:
    if not sample:
        return []
    first, lines, rows = sample[0][0], [line for _, line in sample], []
    for line, row in split(first, lines, delimiter, options.quotes):
        if isinstance(row, Unreadable):
            row = split_laxly(lines[line - first], delimiter) if lax else []
        if any(row):
            rows.append((line, row))
    return rows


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
        cells = [cell for row in even[1:][-20:] or even for cell in row[:_INSPECTED_COLUMNS]]
        numeric = sum(looks_numeric(cell) or is_vector(cell) for cell in cells) / len(cells)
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
