"""Rows held sparse, in a store that is never changed but is cheap to extend."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.checks import MAX_VALUE
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import Floats

# A tuple and three arrays' headers.
_RUN_BYTES = 420


class _Run(NamedTuple):
    lengths: NDArray[np.int32]
    indices: NDArray[np.int32]
    values: Floats


class SparseRows(NamedTuple):
    """Runs of rows, each more than twice as long as the next, so a value is seldom copied."""

    runs: tuple[_Run, ...] = ()
    rows: int = 0
    values: int = 0

    @classmethod
    def of(cls, csr: Any) -> "SparseRows":
        """The rows of a checked CSR array, which the caller must not use afterwards."""
        lengths = np.diff(csr.indptr).astype(np.int32)
        run = _Run(lengths, csr.indices.astype(np.int32), csr.data.copy())
        return cls((run,), len(lengths), csr.nnz)

    @property
    def nbytes(self) -> int:
        return _RUN_BYTES * len(self.runs) + 4 * self.rows + 12 * self.values

    def plus(self, other: "SparseRows") -> "SparseRows":
        runs = list(self.runs)
        for run in other.runs:
            joining = [run]
            while runs and _extent(runs[-1:]) <= 2 * _extent(joining):
                joining.insert(0, runs.pop())
            runs.append(_joined(joining))
        return SparseRows(tuple(runs), self.rows + other.rows, self.values + other.values)

    def csr(self, dim: int) -> Any:
        """A CSR array that may share this store's memory, and so must only be read."""
        from scipy.sparse import csr_array

        lengths, indices, values = _joined(self.runs)
        starts = np.concatenate([[0], np.cumsum(lengths)])
        if self.values < 2**31:  # Or SciPy would widen the indices to match.
            starts = starts.astype(np.int32)
        return csr_array((values, indices, starts), shape=(self.rows, dim))

    def dump(self) -> dict[str, object]:
        lengths, indices, values = _joined(self.runs)
        return {
            "held_rows": self.rows,
            "held_lengths": lengths.astype("<i4", copy=False).tobytes(),
            "held_indices": indices.astype("<i4", copy=False).tobytes(),
            "held_values": pack_floats(values),
        }

    @classmethod
    def restore(cls, fields: Fields, dim: int, most_rows: int, most_values: int) -> "SparseRows":
        rows = fields.integer("held_rows", 0, most_rows)
        lengths = fields.integers("held_lengths", rows, dim)
        count = int(lengths.sum(dtype=np.int64))
        if count > most_values:
            raise damaged("held_lengths sum to more than the sketch may hold")
        indices = fields.integers("held_indices", count, dim - 1)
        values = fields.floats("held_values", count, -MAX_VALUE, MAX_VALUE)
        places = np.repeat(np.arange(rows, dtype=np.int64) * dim, lengths) + indices
        if (np.diff(places) <= 0).any() or not values.all():
            raise damaged("a held row has indices out of order, or a zero")
        return cls((_Run(lengths, indices, values),), rows, count) if rows else cls()


def _extent(runs: Sequence[_Run]) -> int:
    return sum(len(run.lengths) + len(run.values) for run in runs)


def _joined(runs: Sequence[_Run]) -> _Run:
    if not runs:
        return _Run(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    return runs[0] if len(runs) == 1 else _Run(*map(np.concatenate, zip(*runs, strict=True)))
