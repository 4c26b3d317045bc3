"""Parquet, through pyarrow. A column of lists of numbers is a whole row."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch, Floats
from sketchpipe.app._tools.files.lines import SAMPLE_LINES
from sketchpipe.app._tools.files.numbers import in_range
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report
from sketchpipe.app._tools.files.scratch import scratch_file
from sketchpipe.app._tools.files.source import CHUNK_BYTES, Source
from sketchpipe.app._tools.files.table import Table
from sketchpipe.app._tools.files.vectors import holds_vectors
from sketchpipe.operators import as_text

MAGIC = b"PAR1\x15"
_BATCH_ROWS = 2**13


def read(source: Source, options: ReadOptions, report: Report) -> Iterator[Batch]:
    report.unit = "row"
    try:
        import pyarrow.parquet
    except ImportError:
        raise report.error("Parquet needs an extra: pip install 'sketchpipe[parquet]'") from None
    with contextlib.ExitStack() as exits:
        if not source.seekable:
            # The index is at the end of the file.
            stored: Any = exits.enter_context(scratch_file(report))
            while data := source.read(CHUNK_BYTES):
                stored.write(data)
        else:
            stored = source.stream
        try:
            file = pyarrow.parquet.ParquetFile(stored, buffer_size=2**16, pre_buffer=False)
            if file.metadata.num_rows:
                for batch, share in _Reader(file, options, report).batches():
                    source.share_read = share
                    yield batch
        except (pyarrow.ArrowException, OSError, UnicodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise report.error(f"it cannot be read as Parquet: {cause:.200}") from None


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    if types.is_dictionary(kind):
        return _is_number(kind.value_type)
    return any(test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal))


def _is_vector(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_list, types.is_large_list, types.is_fixed_size_list)
    return any(test(kind) for test in tests) and _is_number(kind.value_type)


def _floats(column: Any) -> Floats:
    """Nulls become NaN, so that the batch is read cell by cell."""
    values: Floats = column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    return values


def _cells(column: Any) -> list[Any]:
    """The values as JSON would hold them."""
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_temporal(column.type):
        column = column.cast("string")
    elif types.is_boolean(column.type):
        column = column.cast("int8")
    elif types.is_decimal(column.type) or types.is_floating(column.type):
        column = column.cast("float64", safe=False)
    plain = (str, int, float, list, dict, type(None))
    return [
        cell if isinstance(cell, plain) else as_text(cell) if type(cell) is bytes else str(cell)
        for cell in column.to_pylist()
    ]


class _Reader:
    def __init__(self, file: Any, options: ReadOptions, report: Report) -> None:
        self._file = file
        self._limit = options.limits.dim
        schema = file.schema_arrow
        self._names: list[str] = schema.names
        if len(set(self._names)) < len(self._names):
            raise report.error("two of its columns share a name")
        sample = [self._example_cell(field) for field in schema]
        self._table = table = Table(self._names, [sample], options, report)
        self._places = list(dict.fromkeys([*table.columns.numbers, *table.text_places]))
        is_plain = _is_vector if table.columns.is_vector else _is_number
        self._plain = all(is_plain(schema.types[place]) for place in table.columns.numbers)

    def _example_cell(self, field: Any) -> Any:
        """An example cell of the column's type. Text stays text, unless it contains lists."""
        if str(field.type) in ("string", "large_string"):
            first = next(self._file.iter_batches(SAMPLE_LINES, columns=[field.name]))
            return [0, 0] if holds_vectors(first.column(0).to_pylist()) else "a"
        return [0, 0] if _is_vector(field.type) else 0 if _is_number(field.type) else "a"

    def batches(self) -> Iterator[tuple[Batch, float]]:
        """Each batch, and the share of the rows read with it."""
        stored, done = self._file.metadata, 0
        names = [self._names[place] for place in self._places]
        for number in range(stored.num_row_groups):
            group = stored.row_group(number)
            values = sum(group.column(place).num_values for place in range(group.num_columns))
            step = max(1, min(_BATCH_ROWS, MAX_CELLS * group.num_rows // max(1, values)))
            for part in self._file.iter_batches(step, [number], names, use_threads=False):
                columns = dict(zip(self._places, map(part.column, names), strict=True))
                rows = range(done + 1, done + len(part) + 1)
                done += len(part)
                yield self._batch(rows, columns), done / stored.num_rows

    def _batch(self, numbers: range, columns: dict[int, Any]) -> Batch:
        table = self._table
        values = self._values(len(numbers), columns)
        if values is not None and in_range(values):
            texts = [_cells(columns[place]) for place in table.text_places]
            if (batch := table.assemble(values, texts)) is not None:
                return batch
        cells = {place: _cells(column) for place, column in columns.items()}
        rows: list[Any] = [
            dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)
        ]
        return table.batch(numbers, rows)

    def _values(self, count: int, columns: dict[int, Any]) -> Floats | None:
        table = self._table
        if not self._plain:
            return None
        if not table.columns.is_vector:
            parts = [_floats(columns[place]) for place in table.columns.numbers]
            return np.column_stack(parts) if parts else np.empty((count, 0))
        from pyarrow import compute

        column = columns[table.columns.numbers[0]]
        lengths = _floats(compute.list_value_length(column))
        dim = table.vectors.dim or lengths[0]
        if not (1 <= dim <= self._limit and (lengths == dim).all()):
            return None
        table.vectors.dim = int(dim)
        return _floats(column.flatten()).reshape(count, int(dim))
