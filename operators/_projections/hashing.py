"""The count sketch of rows (Clarkson and Woodruff, 2013)."""

from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from sketchpipe.operators._projections.projection import Projection, signs
from sketchpipe.operators._shared.numeric import Floats


class Hashing(Projection):
    """Adds each row to one random sum, with a random sign, in time that follows its non-zeros.

    The mean of ‖AᵀA − BᵀB‖²_F is at most 2‖A‖⁴_F / size.
    """

    algorithm = "hashing"

    _bands: ClassVar[int] = 1

    def _draws_per_row(self) -> int:
        return min(self._bands, self._size)

    def _project(self, rows: Any, sums: Floats, rng: np.random.Generator) -> None:
        from scipy.sparse import csc_array

        count, dim = rows.shape
        bands = self._draws_per_row()
        edges = [self._size * band // bands for band in range(bands + 1)]
        buckets = np.array([rng.integers(low, high, count) for low, high in pairwise(edges)])
        factors = signs(rng, (bands, count), bands**-0.5)
        if isinstance(rows, np.ndarray):
            columns = factors.T.ravel(), buckets.T.ravel(), np.arange(count + 1) * bands
            sums += csc_array(columns, shape=(self._size, count)) @ rows
            return
        lengths = np.diff(rows.indptr)
        for bucket, factor in zip(buckets, factors, strict=True):
            places = np.repeat(bucket * dim, lengths) + rows.indices
            np.add.at(sums.reshape(-1), places, np.repeat(factor, lengths) * rows.data)
