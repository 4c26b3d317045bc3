"""The exact mean and scatter matrix, merged pairwise (Chan, Golub and LeVeque, 1983)."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._analysis.spectrum import Spectrum, spectrum_from
from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._directions.product import NO_PRODUCT, Product
from sketchpipe.operators._shared.checks import SketchError, flag, whole_number
from sketchpipe.operators._shared.codec import Fields, damaged
from sketchpipe.operators._shared.numeric import EPSILON, TINY, Floats, norm
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators._shared.solvers import Pairs, graded_singular_pairs, top_eigenpairs

_OVERHEAD_BYTES = 1000
# The bound on round-off grows with the length of a chunk, and longer ones are hardly quicker.
_CHUNK_ROWS = 2048


class Covariance(RowSketch):
    """Holds AᵀA itself, and solves no eigenproblem until it is read.

    With `standardize`, A is centred and its columns are divided by their standard deviations, so
    AᵀA is `count` times the correlation matrix. `size` only limits how many directions are read.

    >>> sketch = Covariance(2, standardize=True)
    >>> sketch.update([[1, 1000], [3, 5000]])
    >>> sketch.scale.tolist()
    [1.0, 2000.0]
    """

    algorithm = "covariance"
    options = frozenset({"center", "standardize"})
    one_sided = True
    max_dim = _default_size = 2048

    def __init__(self, size: int, *, center: bool | None = None, standardize: bool = False) -> None:
        self._standardize = flag("standardize", standardize)
        super().__init__(size, center=self._standardize if center is None else center)
        if self._standardize and not self._center:
            raise SketchError("standardize subtracts the mean, so center cannot be false")
        self._product = NO_PRODUCT
        # Entry (i, j) of the product is off by at most this times the norms of columns i and j.
        self._rounding = 0.0

    @property
    def deviations(self) -> Floats:
        """Each column's standard deviation, over `count`; if not centred, its root mean square."""
        return self._product.norms() / math.sqrt(self._count or 1)

    @property
    def scale(self) -> Floats | None:
        if not self._standardize:
            return None
        deviations = self.deviations
        return np.where(deviations > 0, deviations, 1.0)

    @property
    def scatter(self) -> float:
        if not self._standardize:
            return super().scatter
        return float(self._count) * int(np.count_nonzero(self._product.norms()))

    @property
    def error_bound(self) -> float:
        norms = self._norms()
        if not norms.any():
            return 0.0
        dim = len(norms)
        # Reading errs by a small multiple of dim · ε in a matrix of cosines, whose norm is at
        # most dim. The scales are as uncertain as the entries, which doubles the rounding.
        bound = 32 * (dim + 8) * dim * EPSILON * float(norms.max()) ** 2
        bound += 2 * self._rounding * self.scatter + TINY
        if self._size < dim:
            bound += float(np.square(self._pairs()[0][self._size :].max(initial=0.0)))
        return bound

    @property
    def nbytes(self) -> int:
        arrays = self._product.triangle.nbytes + self._mean.nbytes + self._residue.nbytes
        return _OVERHEAD_BYTES + arrays

    def scatter_matrix(self) -> Floats:
        """Σ (x − mean)(x − mean)ᵀ in the columns' own units, even with `standardize`.

        If the sketch is not centred, Σ xxᵀ.
        """
        return self._product.matrix()

    def correlation_matrix(self) -> Floats:
        """`scatter_matrix()` scaled to a diagonal of 1. A constant column has only zeros."""
        return self._product.cosines()

    def matrix(self) -> Floats:
        values, vectors = self._pairs()
        return values[: self._size, None] * vectors[: self._size]

    def spectrum(self, top: int | None = None) -> Spectrum:
        limit = self._size if top is None else min(self._size, whole_number("top", top, 0))
        return spectrum_from(*self._pairs(), norm(self._norms()), limit)

    def residual(self, singular_values: Floats) -> float:
        # Sum the remaining directions. Subtracting from the total would lose them to round-off if
        # one column is huge.
        rest = self._pairs()[0][len(singular_values) :]
        norms = np.sort(self._norms())[::-1]
        # Allow for what `_pairs` dropped as round-off, in all but the largest columns.
        dropped = norms[min(len(singular_values), np.count_nonzero(norms) - 1) :]
        return max(norm(rest) ** 2, 64 * EPSILON * norm(dropped) ** 2) / self._count

    def column_shares(self) -> Floats:
        norms = self._norms()
        return np.square(norms / (norm(norms) or 1.0))

    def _norms(self) -> Floats:
        """The norms of the columns of A."""
        norms = self._product.norms()
        return math.sqrt(self._count) * np.sign(norms) if self._standardize else norms

    def _pairs(self) -> Pairs:
        """All of A's singular values that are not round-off, and their vectors.

        Eigenvalues of AᵀA below ε times the largest would be lost. So this decomposes the matrix of
        cosines, which does not depend on the columns' scales, and builds a square root of AᵀA from
        it.
        """
        norms = self._norms()
        used = np.flatnonzero(norms)
        if not len(used):
            return np.empty(0), np.empty((0, len(norms)))
        weights, vectors = top_eigenpairs(self._product.cosines()[np.ix_(used, used)], len(used))
        real = weights > 4 * (len(used) + 8) * EPSILON * weights[0]
        values, vectors = np.sqrt(weights[real]), vectors[real]
        if self._standardize:
            values = values * math.sqrt(self._count)
        else:
            values, vectors = graded_singular_pairs(values[:, None] * vectors, norms[used])
        whole = np.zeros((len(values), len(norms)))
        whole[:, used] = vectors
        return values, whole

    def _promised_rank(self, size: int) -> float:
        return size + 1

    def _most_values(self, dim: int) -> int:
        if dim > self.max_dim:
            return 2**50  # Above every limit, so a worker refuses such rows before it stores them.
        return dim * (dim + 1) // 2 + dim // 8 + 1

    def _ingest(self, batch: Rows) -> None:
        if not self._product.dim:
            self._product = Product(batch.dim, np.zeros(batch.dim * (batch.dim + 1) // 2))
        between: list[Floats] = []
        for rows in self._tallied(batch, _CHUNK_ROWS, _CHUNK_ROWS):
            if self._center and not between:  # The row that joins a chunk comes just before it.
                between = [rows]
                continue
            n = len(rows) + 1
            self._rounding = max(self._rounding, 5 * (n + 8) * math.sqrt(n + 1) * EPSILON)
            self._rounding += _joining_error(2)
            stack = np.concatenate([*between, rows]) if between else rows
            self._product, between = self._product.plus([Product.of(stack)]), []

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        self._product = self._product.plus([Product.of(between), *(o._product for o in others)])
        self._rounding = max(self._rounding, *(other._rounding for other in others))
        self._rounding += _joining_error(len(others) + 1)

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), **self._product.dump(), "rounding": self._rounding}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._product = Product.restore(fields, len(self._mean))
        self._rounding = fields.amount("rounding", 1e30)
        if norm(self._product.norms()) > 1.01 * self._norm + TINY:
            raise damaged("triangle outweighs the rows that it stands for")


def _joining_error(groups: int) -> float:
    """The relative round-off that joining `groups` groups adds to one column.

    It is twice the slip of `join`, over the column's norm, plus the round-off of the sums.

    No float is nearer to a mean than its rounded value, so √rows · residue is at most the norm.
    """
    return 10 * (groups + 8) * (math.sqrt(groups + 1) + 4) * EPSILON
