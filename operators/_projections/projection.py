"""What the projections share: B = SA, for a random S with E[SᵀS] = I that is never kept."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from sketchpipe.operators._base.randomised import Randomised
from sketchpipe.operators._shared.codec import Fields, pack_floats
from sketchpipe.operators._shared.numeric import NO_ROWS, Floats
from sketchpipe.operators._shared.row_input import Rows

# Far above any value that valid rows can produce, and still safe to square and sum.
_MAX_ENTRY = 1e140
# The most entries of S that are drawn at once.
_BLOCK_VALUES = 2**20
# The object, its attributes and the arrays' headers, as tracemalloc sees them on CPython.
_OVERHEAD_BYTES = 1000


class Projection(Randomised):
    """`size` random sums of the rows, so that BᵀB is AᵀA on average."""

    options = Randomised.options | {"center"}
    guarantee = "none"

    _takes_sparse: ClassVar[bool] = True
    _rows = NO_ROWS

    @abstractmethod
    def _project(self, rows: Any, sums: Floats, rng: np.random.Generator) -> None:
        """Add S · rows to `sums`, for new columns of S. The rows are dense or CSR."""

    def _draws_per_row(self) -> int:
        return self._size

    @property
    def error_bound(self) -> None:
        return None

    @property
    def nbytes(self) -> int:
        return _OVERHEAD_BYTES + self._rows.nbytes + self._mean.nbytes + self._residue.nbytes

    def matrix(self) -> Floats:
        return self._rows.copy()

    def _ingest(self, batch: Rows) -> None:
        sums = self._rows.copy() if self._count else np.zeros((self._size, batch.dim))
        rng = self._next_generator()
        if batch.sparse and self._takes_sparse and not self._center:
            for rows in batch.sparse_chunks():
                self._tally_sparse(rows)
                self._project_in_blocks(rows, sums, rng)
        else:
            # Each chunk costs a pass over B, so it should have at least as many rows as B.
            for chunk in self._tallied(batch, self._size):
                self._project_in_blocks(chunk, sums, rng)
        self._rows = sums

    def _project_in_blocks(self, rows: Any, sums: Floats, rng: np.random.Generator) -> None:
        step = _BLOCK_VALUES // self._draws_per_row()
        for start in range(0, rows.shape[0], step):
            self._project(rows if rows.shape[0] <= step else rows[start : start + step], sums, rng)

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        rng = self._next_generator()
        sums = self._rows.copy()
        for other in others:
            # A signed shuffle leaves the other's BᵀB as it is, and makes the cross terms average 0
            # even if both sketches drew the same S.
            sums += signs(rng, (self._size, 1)) * other._rows[rng.permutation(self._size)]
        self._project_in_blocks(between, sums, rng)
        self._rows = sums

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), "matrix": pack_floats(self._rows)}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        dim = len(self._mean)
        values = fields.floats("matrix", self._size * dim, -_MAX_ENTRY, _MAX_ENTRY)
        self._rows = values.reshape(self._size if dim else 0, dim)


def signs(rng: np.random.Generator, shape: tuple[int, ...], magnitude: float = 1.0) -> Floats:
    return rng.integers(2, size=shape, dtype=bool) * (2 * magnitude) - magnitude
