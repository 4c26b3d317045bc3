"""How heavy a column's tails may be, judged from its mean and standard deviation alone.

A sketch has no fourth moments. But a column that is never negative, and whose standard deviation
is near its mean or above it, is skewed, as latencies, sizes and rare counts are. A sketch does not
know a column's least value either, so a signed column with such a mean is taken for one too. That
makes a change in its spread harder to find, but raises no false alarm.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.numeric import Floats

USUAL_KURTOSIS = 9.0
"""Allowed along any direction: an exponential variable's. A normal one's is 3."""
# More would hide even a large change of spread among thousands of rows.
_MOST_KURTOSIS = 500.0
# A column whose deviation is more than this many times its mean is taken to lie about zero.
_MOST_VARIATION = 5.0
# Rows are taken as signed if columns with a small negative mean have this share of the variance.
_SIGNED_SHARE = 0.1


class Columns(NamedTuple):
    """Each column's mean and standard deviation, over `rows` rows."""

    rows: int
    mean: Floats
    deviations: Floats

    def pooled_with(self, other: "Columns") -> "Columns":
        """The deviations are about each side's own mean."""
        share = other.rows / (self.rows + other.rows)
        return Columns(
            self.rows + other.rows,
            self.mean + (other.mean - self.mean) * share,
            np.hypot(self.deviations * math.sqrt(1 - share), other.deviations * math.sqrt(share)),
        )

    def are_counts(self) -> NDArray[np.bool_]:
        """Which look like counts, since their sums and sums of squares are natural numbers."""
        sums = self.rows * self.mean
        squares = self.rows * (np.square(self.mean) + np.square(self.deviations))
        # A column that was centred and scaled before it came has such sums too, but fails this.
        possible = squares < np.square(sums) + 0.5
        return np.asarray(possible & _is_natural(sums) & _is_natural(squares))

    def are_signed(self, shares: Floats) -> bool:
        """Whether the rows lie about zero, as embeddings do. A positive mean then shows no skew."""
        return (
            float(shares @ ((self.mean < 0) & (self.mean > -2 * self.deviations))) > _SIGNED_SHARE
        )


def column_kurtosis(old: Columns, new: Columns, both: Columns) -> Floats:
    """A log-normal variable's with the same mean and deviation, if the column looks skewed."""
    rows, mean, deviations = both
    counts = _is_natural(rows * mean) & (np.square(deviations) <= 2 * mean)
    skewed = (mean > 0) & (counts | (deviations < _MOST_VARIATION * mean))
    for side in (old, new):  # One side about zero shows that the column is signed.
        skewed &= np.where(counts, 0.0, side.deviations) <= 2 * _MOST_VARIATION * side.mean
    variation = np.divide(deviations, mean, np.zeros(len(mean)), where=skewed)
    # A real change of spread must not pass for skew, so neither side may show much less of it.
    for side in (old, new):
        most = side.deviations * (1.25 + 8 / math.sqrt(side.rows))
        np.divide(most, side.mean, variation, where=most < variation * side.mean)
    w = 1 + np.square(variation)
    lognormal = np.minimum(_MOST_KURTOSIS, w * w * (w * (w + 2) + 3) - 3)
    # Flags and Poisson counts have at most 3 + variation². Twice that allows for some bursts.
    kurtosis: Floats = np.where(counts, 3 + 2 * (w - 1), lognormal)
    return kurtosis


def _is_natural(sums: Floats) -> NDArray[np.bool_]:
    return np.asarray((np.abs(sums - np.rint(sums)) < 1e-6) & (sums > -0.5) & (sums < 1e9))
