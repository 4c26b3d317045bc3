"""A threshold at a quantile of a key's past scores.

Scores change as a sketch grows, so each is first divided by the quantile that Gaussian rows with
the sketch's spectrum would have. These relative scores are counted in a histogram of fixed size.

Histograms are not stored. A key that is new, or was loaded again, takes the shape of the tail from
the other keys of its partition, and they take it from the Gaussian model. Its sketch gives the
scale, so its threshold is about right from the first row.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators import Subspace

_Floats = NDArray[np.float64]

# Each bin's upper edge is 6% above the last, in squared distance. The last bin has none.
_EDGES = np.exp2(np.arange(-144, 145) / 12)
# The weight of the prior, and how much history is kept. Both are counted in scores above the
# threshold, so that they suit any quantile.
_BORROWED = 3
_REMEMBERED = 50


class History:
    """Relative scores. Older ones fade: all counts are halved whenever there are enough."""

    nbytes = 4 * len(_EDGES) + 300

    def __init__(self, quantile: float, pool: "History | None" = None) -> None:
        self._tail = 1 - quantile
        self._pool = pool
        self._counts = np.zeros(len(_EDGES) + 1, np.float32)
        self._total = 0.0
        self.seen = 0

    def add(self, relative: _Floats) -> None:
        bins = _EDGES.searchsorted(relative)
        for history in (self, self._pool):
            if history is not None:
                history._count(bins)

    def threshold(self) -> float:
        """The least edge that few enough scores lie above. Tied scores are never split."""
        above = self._shares_above()
        at = int(np.count_nonzero(above > self._tail * (1 + 1e-9)))
        # Rows that repeat fill one bin, and the next refresh may move them all just past its edge.
        if 0 < at < len(above) and above[at - 1] - above[at] > self._tail:
            at += 1
        return float(_EDGES[min(at, len(_EDGES) - 1)])

    def _count(self, bins: NDArray[np.intp]) -> None:
        # A count must stay below 2**24, or adding 1 to it in float32 does nothing.
        if self._total > min(2**23, max(2000, 2 * _REMEMBERED / self._tail)):
            self._counts /= 2
            self._total /= 2
        np.add.at(self._counts, bins, np.float32(1))
        self._total += len(bins)
        self.seen += len(bins)

    def _shares_above(self) -> _Floats:
        prior = self._tail**_EDGES if self._pool is None else self._pool._shares_above()
        above = np.cumsum(self._counts[:0:-1], dtype=float)[::-1]
        borrowed = _BORROWED / self._tail
        shares: _Floats = (above + borrowed * prior) / (self._total + borrowed)
        return shares


def gaussian_ratio(quantile: float, subspace: Subspace, weaker: _Floats, count: int) -> float:
    """The quantile of `ratio`, given the known singular values beyond the subspace."""
    shares = np.square(weaker) / (count * subspace.residual or 1.0)
    unlisted = max(0.0, 1 - float(shares.sum()))
    spread = float(shares @ shares) + unlisted**2 / max(
        1, subspace.dim - subspace.rank - len(weaker)
    )
    # The rows that the subspace was fitted to lie nearer to it than new ones will.
    return _mean_square(quantile, 1 / spread) * (1 + 2 * (subspace.rank + 1) / count)


def gaussian_leverage(quantile: float, subspace: Subspace, count: int) -> float:
    rank = max(1, subspace.rank)
    return _mean_square(quantile, rank) * rank / count


def gaussian_mahalanobis(quantile: float, dim: int, count: int) -> float:
    """The quantile of the squared distance. An estimated covariance makes it larger than χ²."""
    return _mean_square(quantile, dim) * dim * (count + 1) / max(1, count - dim - 2)


def _mean_square(quantile: float, degrees: float) -> float:
    """The quantile of χ² over its degrees of freedom (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * max(1.0, degrees))
    return (1 - variance + NormalDist().inv_cdf(quantile) * math.sqrt(variance)) ** 3
