"""Arrays as `numpy.save` writes them. Pickled objects are never loaded."""

import dataclasses
import io
import math
import tokenize
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.numbers import in_range
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report
from sketchpipe.app._tools.files.source import CHUNK_BYTES, Source
from sketchpipe.app._tools.files.table import Table

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 2**14
_MAX_UNSEEKABLE_BYTES = 2**28


def read(source: Source, options: ReadOptions, report: Report) -> Iterator[Batch]:
    report.unit = "row"
    shape, by_column, dtype = _header(source, report)
    is_text = dtype.kind in "US"
    if is_text and options.kind == "rows":
        raise report.error("it holds text, and rows of numbers are wanted")
    if is_text:
        options = dataclasses.replace(options, kind="items")
    if len(shape) == 1:
        shape = (shape[0], 1) if options.kind == "items" else (1, shape[0])
    count, width = shape
    if not count * width * dtype.itemsize:
        return
    if width > options.limits.dim or width * dtype.itemsize > options.limits.record_bytes:
        raise report.error(
            f"a row of {width:,} values is past the limit of {options.limits.dim:,} values or "
            f"{options.limits.record_bytes:,} bytes (an array with one axis is one row)"
        )
    blocks = _by_column if by_column else _by_row
    table, done = None, 0
    for block in blocks(source, count, width, dtype, report):
        if dtype.kind == "S":
            block = np.char.decode(block, "utf-8", "surrogateescape")
        elif dtype.kind in "bf":
            with np.errstate(over="ignore"):
                block = block.astype(np.float64)
        # Every column of a numeric array holds numbers, even if its first cells are NaN.
        table = table or Table(None, [["a" if is_text else 0] * width], options, report)
        batch = None
        if not is_text and in_range(values := block[:, table.columns.numbers].astype(np.float64)):
            batch = table.assemble(values, [block[:, p].tolist() for p in table.text_places])
        rows = range(done + 1, done + len(block) + 1)
        yield table.batch(rows, block.tolist()) if batch is None else batch
        done += len(block)


def _header(source: Source, report: Report) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    start = io.BytesIO(source.peek(_MAX_HEADER_BYTES))
    try:
        first = npy.read_magic(start) == (1, 0)
        shape, by_column, dtype = (
            npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        )(start)
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise report.error("it does not start with a readable NPY header; see --format") from None
    source.read(start.tell())
    if dtype.kind not in "biufUS":
        found = "pickled objects" if dtype.hasobject else f"values of type {dtype.name}"
        raise report.error(f"it holds {found}; save an array of real numbers or of text")
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise report.error(f"its shape is {shape}; save one row or a matrix")
    return shape, by_column, dtype


def _step(width: int, dtype: np.dtype[Any]) -> int:
    return math.ceil(CHUNK_BYTES / (width * max(8, dtype.itemsize)))


def _by_row(
    source: Source, count: int, width: int, dtype: np.dtype[Any], report: Report
) -> Iterator[NDArray[Any]]:
    step, row_bytes = _step(width, dtype), width * dtype.itemsize
    for start in range(0, count, step):
        wanted = min(step, count - start) * row_bytes
        if len(data := source.read(wanted)) < wanted:
            held = start + len(data) // row_bytes
            raise report.error(f"it is cut short: it declares {count:,} rows and holds {held:,}")
        yield np.frombuffer(data, dtype).reshape(-1, width)
    if source.read(1):
        raise report.error("more data follows the array; save one array in each file")


def _by_column(
    source: Source, count: int, width: int, dtype: np.dtype[Any], report: Report
) -> Iterator[NDArray[Any]]:
    """Fortran order, as pandas gives: a row is spread over the whole file."""
    size, step = count * width * dtype.itemsize, _step(width, dtype)
    mismatch = report.error(f"it is cut short or too long for its {count:,} rows")
    if not source.seekable:
        if size > _MAX_UNSEEKABLE_BYTES:
            raise report.error("an array in Fortran order above 256 MiB must be a plain file")
        if len(data := source.read(size + 1)) != size:
            raise mismatch
        matrix = np.frombuffer(data, dtype).reshape(width, count).T
        yield from (matrix[start : start + step] for start in range(0, count, step))
        return
    offset = source.position
    if source.size != offset + size:
        raise mismatch
    step *= 16  # Each block costs one read for every column.
    for start in range(0, count, step):
        length = min(step, count - start) * dtype.itemsize
        places = (offset + (column * count + start) * dtype.itemsize for column in range(width))
        data = b"".join(source.read_at(place, length) for place in places)
        yield np.frombuffer(data, dtype).reshape(width, -1).T
