"""Matrix Market. Entries may come in any order, so SQLite sorts them into rows on disk.

No row is known to be whole before the file ends. A bad line therefore stops the reading before
the first batch, and cannot be skipped: that would put a zero in its place.
"""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch, Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.numbers import Numbers
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.schemas._text import counted

BANNER = "%%matrixmarket"
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_MAX_ROWS = 2**31 - 1
_HEADER_LINES = 10_000
_BATCH_ROWS = 2**13
_FETCH_ENTRIES = 2**15


@dataclass(frozen=True)
class _Header:
    last_line: int
    rows: int
    dim: int
    entries: int
    cells: int
    """The cells on a line: 1 in an array, 2 in a pattern, and otherwise 3."""
    mirror: int
    """What an entry is multiplied by across the diagonal."""


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    if options.kind == "items" or options.chosen_columns:
        raise report.error("Matrix Market holds rows, with no items or columns to choose")
    header = _header(source, options, report)
    try:
        # An empty name is a private file that is deleted on closing.
        with contextlib.closing(sqlite3.connect("")) as store:
            store.execute("PRAGMA temp_store = FILE")
            store.execute("CREATE TABLE entries (i INTEGER, j INTEGER, value REAL)")
            for entries in _entries(source, header, options, report):
                columns = zip(*entries.T.tolist(), strict=True)
                store.executemany("INSERT INTO entries VALUES (?, ?, ?)", columns)
            yield from _batches(store.execute("SELECT * FROM entries ORDER BY i"), header, report)
    except sqlite3.OperationalError as error:
        raise report.error(f"a temporary file failed: {error}; see TMPDIR") from None


def _header(source: Lines, options: ReadOptions, report: Report) -> _Header:
    sample = [(number, line.lower().split()) for number, line in source.sample(_HEADER_LINES)]
    if not sample or len(words := sample[0][1]) != 5 or words[:2] != [BANNER, "matrix"]:
        raise report.error("it does not start with '%%MatrixMarket matrix' and three more words")
    layout, field, symmetry = words[2:]
    fields = ["real", "double", "integer", "unsigned-integer"] + ["pattern"] * (layout != "array")
    if layout not in ("coordinate", "array") or field not in fields or symmetry not in _MIRROR:
        raise report.error(f"{shown(' '.join(words[2:]))} is not a matrix of real numbers")
    filled = ((number, words) for number, words in sample if words and words[0][0] != "%")
    line, sizes = next(filled, (sample[-1][0], []))
    wanted = ["rows", "columns"] + ["entries"] * (layout != "array")
    if len(sizes) != len(wanted) or not all(size.isdecimal() and len(size) < 19 for size in sizes):
        raise report.error(f"expected the numbers of {', '.join(wanted)}", line)
    rows, dim, *entries = map(int, sizes)
    if not 1 <= dim <= options.limits.dim or rows > _MAX_ROWS:
        limits = f"{_MAX_ROWS:,} rows and from 1 to {options.limits.dim:,} columns"
        raise report.error(f"it is {rows:,} by {dim:,}; the limits are {limits}", line)
    if (mirror := _MIRROR[symmetry]) and rows != dim:
        raise report.error(f"it is {symmetry} and not square", line)
    if entries:
        return _Header(line, rows, dim, entries[0], 2 if field == "pattern" else 3, mirror)
    return _Header(line, rows, dim, dim * (dim + mirror) // 2 if mirror else rows * dim, 1, mirror)


def _entries(
    source: Lines, header: _Header, options: ReadOptions, report: Report
) -> Iterator[Floats]:
    """Rows of (row, column, value), counted from 0, with the mirrored ones among them."""
    numbers = Numbers(options)
    seen, sides = 0, set()
    for first, lines in source:
        kept = [
            (number, line)
            for number, line in enumerate(map(str.strip, lines), first)
            if line and number > header.last_line and line[0] != "%"
        ]
        if not kept:
            continue
        if seen + len(kept) > header.entries:
            line = kept[header.entries - seen][0]
            raise report.error(f"it has more entries than the {header.entries:,} declared", line)
        cells = numbers.bulk([" ".join(line.split()) for _, line in kept], " ")
        if cells is None or cells.shape[1] != header.cells:
            cells = np.array([_cells(*each, header, numbers, report) for each in kept])
        places = _array_places(seen, len(kept), header) if header.cells == 1 else cells[:, :2] - 1
        inside = (places >= 0) & (places < (header.rows, header.dim)) & (places % 1 == 0)
        if not inside.all():
            line, text = kept[int(inside.all(axis=1).argmin())]
            size = f"{header.rows:,} by {header.dim:,}"
            raise report.error(f"{shown(text)} is outside {size}, counting from 1", line)
        values = np.ones(len(kept)) if header.cells == 2 else cells[:, -1]
        entries = np.column_stack([places, values])[values != 0]
        seen += len(kept)
        yield entries
        if header.mirror:
            off = entries[entries[:, 0] != entries[:, 1]]
            sides |= set((off[:, 0] < off[:, 1]).tolist())
            if len(sides) > 1:
                raise report.error("it is declared symmetric, and has entries in both triangles")
            yield off[:, [1, 0, 2]] * (1, 1, header.mirror)
    if seen < header.entries:
        raise report.error(f"it is cut short: it holds {seen:,} of {header.entries:,} entries")


def _cells(number: int, line: str, header: _Header, numbers: Numbers, report: Report) -> Floats:
    try:
        if len(cells := line.split()) != header.cells:
            raise Unreadable(f"it has {counted(len(cells), 'cell')}, not {header.cells}")
        return np.array(list(map(numbers.one, cells)))
    except Unreadable as fault:
        raise report.error("; ".join(filter(None, [fault.problem, fault.remedy])), number) from None


def _array_places(start: int, count: int, header: _Header) -> Any:
    """An array goes down each column: from the diagonal, or below it, if it is mirrored."""
    columns, order = np.arange(header.dim), np.arange(start, start + count)
    tops = columns + (header.mirror < 0) if header.mirror else np.zeros_like(columns)
    ends = np.cumsum(header.rows - tops)
    column = np.searchsorted(ends, order, side="right")
    return np.column_stack([header.rows - (ends[column] - order), column])


def _batches(ordered: sqlite3.Cursor, header: _Header, report: Report) -> Iterator[Batch]:
    from scipy.sparse import csr_array

    step = max(1, MAX_CELLS // header.dim) if header.cells == 1 else _BATCH_ROWS
    held, done, repeats = np.empty((0, 3)), 0, 0
    while done < header.rows:
        fetched = np.array(ordered.fetchmany(_FETCH_ENTRIES)).reshape(-1, 3)
        held = np.concatenate([held, fetched])
        # The last row fetched may have more entries to come.
        whole = int(held[-1, 0]) if len(fetched) else header.rows
        if len(held) > 2 * header.dim + 2 * _FETCH_ENTRIES:
            raise report.error(f"row {done + 1:,} has far more entries than columns")
        while done < whole:
            count = min(step, whole - done)
            part, held = np.split(held, [np.searchsorted(held[:, 0], done + count)])
            places = (part[:, 0].astype(np.int64) - done, part[:, 1].astype(np.int64))
            rows = csr_array((part[:, 2], places), shape=(count, header.dim))
            repeats += len(part) - rows.nnz
            done += count
            yield Batch(rows.toarray() if header.cells == 1 else rows)
    if repeats:
        report.notice(f"summed entries that share a place ({counted(repeats, 'repeat')})")
