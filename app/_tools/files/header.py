"""Telling a table's header from its first row of data."""

from itertools import pairwise

import numpy as np

from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import folded, holds_numbers
from sketchpipe.app._tools.files.numbers import is_missing, looks_numeric
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report
from sketchpipe.app._tools.files.vectors import holds_vectors, is_vector

# How many columns are inspected, and how many are unlikely to be in order by chance.
_INSPECTED_COLUMNS, _MANY_COLUMNS = 50, 10
# Smaller numbers in order, such as 1,2,3, are common as data.
_LARGE = 100


def has_header(
    line: int, top: list[str], body: list[list[str]], options: ReadOptions, report: Report
) -> bool:
    chosen = {
        folded(part) for choice in options.chosen_columns for part in (choice, *choice.split(","))
    }
    if any(folded(name) in chosen and not looks_numeric(name) for name in top if name):
        return True
    if not body:
        return not any(looks_numeric(cell) or is_vector(cell) for cell in top)
    columns = list(zip(*body, strict=True))
    if lists := [head for head, cells in zip(top, columns, strict=True) if holds_vectors(cells)]:
        return not any(map(is_vector, lists))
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
    below = [[row[place] for place in numeric] for row in body]
    may_be_axis, is_axis = _are_an_axis(heads, below)
    if words or _are_labels(numbers, below) or is_axis:
        raise report.error(
            f"cannot tell if this line ({shown(', '.join(top))}) is a header; "
            "pass --header or --no-header",
            line,
        )
    if len(numeric) < len(top) or may_be_axis:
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


def _are_an_axis(heads: list[str], body: list[list[str]]) -> tuple[bool, bool]:
    """Whether the top row's numbers label an axis, such as wavelengths: maybe, and surely.

    They must be sorted and show two of three signs, since data may show one by chance: many or
    evenly spaced, whole above fractions, or of another magnitude than the rows below. For the
    second result they must also lie far outside the range of those rows.
    """
    top = np.array(list(map(_value, heads[:_INSPECTED_COLUMNS])))
    steps = np.diff(top)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False, False
    below = np.array([list(map(_value, row[:_INSPECTED_COLUMNS])) for row in body])
    if not len(below := below[np.isfinite(below)]) or not np.isfinite(top).all():
        return False, False
    regular = len(top) >= _MANY_COLUMNS or (len(top) > 2 and np.allclose(steps, steps[0], 0.02, 0))
    whole = all(map(str.isdecimal, heads)) and np.mean(below % 1 != 0) > 0.5
    apart = np.abs(top).min() > 5 * np.abs(below).max()
    apart |= len(body) > 2 and 5 * np.abs(top).max() < np.abs(below).min()
    possible = sum(map(bool, (regular, whole, apart))) >= 2
    outside = max(top.min() - below.max(), below.min() - top.max()) > np.ptp(below)
    return possible, bool(
        possible and outside and (len(top) >= _MANY_COLUMNS or top.min() >= _LARGE)
    )


def _value(cell: str) -> float:
    try:
        return min(max(float(cell.replace(",", ".")), -1e100), 1e100)
    except ValueError:
        return np.nan
