"""What the two leverage samplers share: they store every row, and sample when they are read."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sample import Sample, rescaled, samples_of
from sketchpipe.operators._shared.checks import SketchError, whole_number
from sketchpipe.operators._shared.codec import Fields, damaged
from sketchpipe.operators._shared.numeric import NO_ROWS, NO_VALUES, Floats, Indices, row_norms
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators._shared.solvers import top_eigenpairs, top_eigenpairs_of_product
from sketchpipe.operators._shared.sparse_rows import SparseRows

# Together 448 MiB.
MAX_VALUES = 2**25
MAX_ROWS = 2**24
# The largest product that is decomposed whole.
_MAX_ORDER = 1024
# Weights below this share of the largest are round-off.
_ZERO = 1e-12
# The object, its attributes and the arrays' headers, as tracemalloc sees them on CPython.
_OVERHEAD_BYTES = 800


class Leverage(RowSketch):
    """A row's leverage is its squared norm in the strongest `rank` left singular vectors of A."""

    options = frozenset({"rank"})
    guarantee = "none"
    streaming = False
    why_not_streaming = (
        "a row's leverage depends on every other row, so it needs the whole matrix at once"
    )

    _held = SparseRows()
    _chosen: tuple[Floats, Floats] | None = None

    def __init__(self, size: int, *, rank: int = 10) -> None:
        super().__init__(size)
        self._rank = whole_number("rank", rank, 1, _MAX_ORDER // 2)

    @abstractmethod
    def _choose(self, leverage: Floats) -> tuple[Indices, Floats]:
        """The positions of the chosen rows, all of positive leverage, and the scale of each."""

    @property
    def error_bound(self) -> None:
        return None

    @property
    def nbytes(self) -> int:
        remembered = sum(part.nbytes for part in self._chosen or ())
        return _OVERHEAD_BYTES + self._held.nbytes + self._mean.nbytes + remembered

    def matrix(self) -> Floats:
        return rescaled(*self._sampled())

    def samples(self) -> list[Sample]:
        return samples_of(*self._sampled())

    def _most_values(self, dim: int) -> int:
        return (3 * min(MAX_VALUES, MAX_ROWS * dim) + MAX_ROWS + 1) // 2

    def _sampled(self) -> tuple[Floats, Floats]:
        if not self._held.values:
            return NO_ROWS.reshape(0, len(self._mean)), NO_VALUES
        if self._chosen is None:
            rows = self._held.csr(len(self._mean))
            chosen, scales = self._choose(_leverage(rows, self._rank))
            sampled = rows[chosen].toarray()
            self._chosen = sampled, scales * row_norms(sampled)
        return self._chosen

    def _ingest(self, batch: Rows) -> None:
        self._check_room(batch.count, 0)
        for rows in batch.sparse_chunks():
            self._check_room(rows.shape[0], rows.nnz)
            self._tally_sparse(rows)
            self._held, self._chosen = self._held.plus(SparseRows.of(rows)), None

    def _check_room(self, rows: int, values: int) -> None:
        if self._held.rows + rows > MAX_ROWS or self._held.values + values > MAX_VALUES:
            raise SketchError(
                f"{self.algorithm} holds the whole matrix, and at most {MAX_ROWS:,} rows and "
                f"{MAX_VALUES:,} non-zero values; varopt samples any number"
            )

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        raise self._cannot_merge()

    def _dump(self) -> dict[str, object]:
        return super()._dump() | self._held.dump()

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._held = SparseRows.restore(fields, len(self._mean), MAX_ROWS, MAX_VALUES)
        if self._held.rows != self._count:
            raise damaged("held_rows and count disagree")


def _leverage(rows: Any, rank: int) -> Floats:
    from scipy.sparse import csr_array

    exponent = math.frexp(float(np.abs(rows.data).max()))[1]
    rows = csr_array((np.ldexp(rows.data, -exponent), rows.indices, rows.indptr), shape=rows.shape)
    is_tall = rows.shape[0] >= rows.shape[1]
    tall = rows if is_tall else rows.T
    if tall.shape[1] <= _MAX_ORDER:
        weights, vectors = top_eigenpairs(_product(Rows(tall).chunks()), rank)
    else:
        weights, vectors = top_eigenpairs_of_product(tall, rank)
    leverage = np.zeros(rows.shape[0])
    for weight, vector in zip(weights, vectors, strict=True):
        if weight > _ZERO * weights[0]:
            # Multiply by the rows in both cases, so that a zero row's leverage is exactly 0.
            right = vector if is_tall else tall @ vector / math.sqrt(weight)
            leverage += np.square(rows @ right) / weight
    return leverage


def _product(chunks: Iterable[tuple[Floats, float]]) -> Floats:
    return np.asarray(sum(chunk.T @ chunk for chunk, _ in chunks))
