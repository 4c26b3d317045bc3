"""Parquet, through pyarrow. A column of lists of numbers is a whole row."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch, Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import folded
from sketchpipe.app._tools.files.numbers import in_range
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable, listed
from sketchpipe.app._tools.files.scratch import scratch_file
from sketchpipe.app._tools.files.source import CHUNK_BYTES, Source
from sketchpipe.app._tools.files.table import Table
from sketchpipe.operators import as_text
from sketchpipe.schemas._text import counted

MAGIC = b"PAR1\x15"
_BATCH_ROWS = 2**13


def read(source: Source, options: ReadOptions, report: Report) -> Iterator[Batch]:
    report.unit = "row"
    try:
        import pyarrow.parquet
    except ImportError:
        raise report.error("Parquet needs an extra: pip install 'sketchpipe[parquet]'") from None
    with contextlib.ExitStack() as exits:
        if source.size is None or source.gzipped or source.path == "-":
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
    """Nulls become NaN, which sends the batch the slow way."""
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
        self._report = report
        self._limit = options.limits.dim
        self._dim = 0
        schema = file.schema_arrow
        self._names: list[str] = schema.names
        if len(set(self._names)) < len(self._names):
            raise report.error("two of its columns share a name")
        vector = _vector_name([f.name for f in schema if _is_vector(f.type)], options, report)
        chosen = options if vector is None else dataclasses.replace(options, columns=vector)
        sample = [0 if _is_number(kind) else "a" for kind in schema.types]
        self._table = table = Table(self._names, [sample], chosen, report)
        self._vector = None if vector is None else self._names.index(vector)
        self._places = list(dict.fromkeys([*table.columns.numbers, *table.text_places]))
        self._plain = all(sample[place] == 0 for place in table.columns.numbers)
        if vector is not None:
            report.row_names = None
        others = [p for p in range(len(sample)) if p not in self._places]
        if vector is not None and options.columns is None and others:
            labels = listed(list(map(table.columns.label, others)))
            report.notice(f"each row is {shown(vector)}; left out {labels}; see --columns")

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
        if self._vector is None:
            return table.batch(numbers, rows)
        return table.cell_by_cell(numbers, rows, self._row)

    def _values(self, count: int, columns: dict[int, Any]) -> Floats | None:
        if self._vector is None:
            if not self._plain:
                return None
            parts = [_floats(columns[place]) for place in self._table.columns.numbers]
            return np.column_stack(parts) if parts else np.empty((count, 0))
        from pyarrow import compute

        column = columns[self._vector]
        lengths = _floats(compute.list_value_length(column))
        dim = self._dim or lengths[0]
        if not (1 <= dim <= self._limit and (lengths == dim).all()):
            return None
        self._dim = int(dim)
        return _floats(column.flatten()).reshape(count, self._dim)

    def _row(self, cell: list[Any] | None) -> list[float]:
        if cell is None:
            raise Unreadable("the list is missing (null)")
        if not 1 <= len(cell) <= self._limit:
            raise Unreadable(f"it has {len(cell):,} numbers, not from 1 to {self._limit:,}")
        self._dim = self._dim or len(cell)
        if len(cell) != self._dim:
            raise Unreadable(f"it has {counted(len(cell), 'number')}, not {self._dim:,}")
        row = []
        for place, value in enumerate(cell, 1):
            try:
                row.append(self._table.numbers.one(None if value is None else float(value)))
            except Unreadable as fault:
                fault.problem = f"at place {place}, {fault.problem}"
                raise
        return row


def _vector_name(vectors: list[str], options: ReadOptions, report: Report) -> str | None:
    """The column of lists that is the row: the chosen one, or the only one."""
    if options.columns is not None:
        matches = [name for name in vectors if folded(name) == folded(options.columns)]
        return options.columns if options.columns in vectors else next(iter(matches), None)
    if options.kind == "items" or options.stream_columns:
        return None
    excluded = list(map(folded, (options.exclude or "").split(",")))
    if len(vectors := [name for name in vectors if folded(name) not in excluded]) > 1:
        raise report.error(f"{listed(list(map(shown, vectors)))} hold lists; --columns chooses one")
    return next(iter(vectors), None)
