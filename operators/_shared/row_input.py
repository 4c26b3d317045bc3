"""A caller's rows, checked and served as float64 chunks of bounded size."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchpipe.operators._shared.checks import MAX_DIM, MAX_VALUE, SketchError
from sketchpipe.operators._shared.numeric import Floats, real_array, sum_of_squares

# Small enough to stay in cache between the passes over it, large enough for BLAS's full speed.
_CHUNK_VALUES = 2**18
_SPARSE_CHUNK_VALUES = 2**22


class Rows:
    """One row or a matrix, dense or SciPy sparse. The caller's data is only ever read."""

    def __init__(self, rows: Any) -> None:
        self.sparse = hasattr(type(rows), "tocsr")  # Avoids importing scipy.sparse.
        values: Any = rows if self.sparse else real_array("rows", _without_pandas(rows))
        if values.ndim == 1:
            values = values.reshape((1 if values.shape[0] else 0, values.shape[0]))
        if values.ndim != 2:
            raise SketchError(f"expected one row or a matrix, not an array of {values.ndim} axes")
        self.count: int = int(values.shape[0])
        self.dim: int = int(values.shape[1])
        if self.count and not 1 <= self.dim <= MAX_DIM:
            raise SketchError(f"a row must have 1 to {MAX_DIM:,} values, not {self.dim:,}")
        self.values = _well_formed(values) if self.sparse else values

    def sparse_chunks(self) -> Iterator[Any]:
        """The rows in the form of `csr`, however they came. Dense ones go a chunk at a time."""
        from scipy.sparse import csr_array

        if self.sparse:
            yield self.csr()
        else:
            for chunk, _ in self.chunks(_SPARSE_CHUNK_VALUES // self.dim):
                yield csr_array(chunk)

    def csr(self) -> Any:
        """Sparse rows as a new float64 CSR array, sorted, without repeated entries or zeros."""
        from scipy.sparse import csr_array

        given = self.values
        data = real_array("rows", given.data).astype(np.float64)
        rows = csr_array((data, given.indices.copy(), given.indptr.copy()), shape=given.shape)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        if len(bad := np.flatnonzero(~(np.abs(rows.data) <= MAX_VALUE))):
            row = np.searchsorted(rows.indptr, bad[0], side="right") - 1
            raise _bad_value(int(row), rows.indices[bad[0]], rows.data[bad[0]])
        return rows

    def chunks(
        self, least_rows: int = 1, most_rows: int = _CHUNK_VALUES
    ) -> Iterator[tuple[Floats, float]]:
        """Each chunk, which may be a view of the caller's array, and its sum of squares."""
        step = max(least_rows, min(most_rows, _CHUNK_VALUES // max(1, self.dim)))
        for start in range(0, self.count, step):
            part = self.values[start : start + step]
            if self.sparse:
                part = real_array("rows", part.toarray())
            chunk = np.ascontiguousarray(part, dtype=np.float64)
            squares = sum_of_squares(chunk)
            # A small sum shows that all values are in range, without another pass. NaN fails the
            # comparison.
            if not squares < MAX_VALUE**2 / 2:
                _check_values(chunk, start)
            yield chunk, squares


def is_pandas(value: object, kind: str) -> bool:
    """Does not import pandas: a caller who has a pandas object has already done so."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _without_pandas(rows: Any) -> Any:
    """A frame as a matrix and a Series as one row, in their own order. Other things as they are."""
    if is_pandas(rows, "Series"):
        rows = rows.to_frame().T.infer_objects() if rows.dtype.kind == "O" else rows
    elif not is_pandas(rows, "DataFrame"):
        return rows
    if not len(rows):
        return np.empty(rows.shape)
    names = rows.axes[-1]
    if len(gaps := np.argwhere(np.atleast_2d(rows.isna().to_numpy(bool)))):
        row, column = gaps[0]
        raise SketchError(
            f"row {row} has no value in column {str(names[column])!r:.60}; fill or drop it"
        )
    for place, dtype in enumerate(rows.dtypes if rows.ndim == 2 else [rows.dtype]):
        if dtype.kind not in "fiub":
            raise SketchError(f"column {str(names[place])!r:.60} holds {dtype}, not real numbers")
    return rows.to_numpy(np.float64)


def _well_formed(matrix: Any) -> Any:
    """The matrix as CSR. SciPy's loops trust the indices, which its constructors do not check."""
    rows = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    used = rows.indices[: rows.indptr[-1]]
    width = rows.shape[rows.format == "csr"]
    if (np.diff(rows.indptr) < 0).any() or (
        len(used) and not 0 <= used.min() <= used.max() < width
    ):
        raise SketchError("a sparse matrix has an index out of range")
    return rows.tocsr()


def _check_values(chunk: Floats, first_row: int) -> None:
    bad = np.argwhere(~(np.abs(chunk) <= MAX_VALUE))
    if len(bad):
        row, column = bad[0]
        raise _bad_value(first_row + row, column, chunk[row, column])


def _bad_value(row: int, column: int, value: float) -> SketchError:
    return SketchError(
        f"row {row} has {value} at index {column}; "
        f"values must be finite and at most {MAX_VALUE:g} in magnitude"
    )
