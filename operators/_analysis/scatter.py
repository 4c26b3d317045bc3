"""A side's scatter about its mean, in one form whatever the algorithm, for the tests of drift."""

import math
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._analysis.sides import Side
from sketchpipe.operators._shared.numeric import Floats, norm, sum_of_squares


class Scatter(NamedTuple):
    """The true scatter matrix is norm² · C, with −over · I ≤ C − rowsᵀ rows ≤ under · I.

    `under` may be an estimate: see `_lost`.
    """

    freedom: int
    """One less than the number of rows."""
    norm: float
    rows: Floats
    under: float = 1.0
    over: float = 0.0
    usual: float = 1.0
    """The usual weight of a direction that `rows` lacks, where that is below `under`."""
    exact_norm: bool = True
    """False if round-off hides the scatter, and `norm` is only the most that it can be."""

    def column_shares(self) -> Floats:
        """An estimate of the diagonal of C, with what was lost shared out evenly."""
        held: Floats = np.einsum("ij,ij->j", self.rows, self.rows)
        return held + max(0.0, 1 - float(held.sum())) / len(held)

    def rescaled(self, factors: Floats, shares: Floats) -> "Scatter":
        """With each column, which has this share of the scatter, times its factor."""
        if not (size := norm(factors * np.sqrt(shares))):
            return Scatter(self.freedom, 0.0, self.rows[:0])
        most = (float(factors[shares > 0].max()) / size) ** 2
        rows = self.rows * np.where(shares > 0, factors / size, 0.0)
        return Scatter(self.freedom, self.norm * size, rows, self.under * most, self.over * most)


def scatter_of(side: Side) -> Scatter:
    sketch, rows, under, over = side.sketch, side.rows, side.under, side.over
    freedom, offset, left = sketch.count - 1, rows[:0], 1.0
    if not side.norm:
        return Scatter(freedom, 0.0, rows[:0])
    if not sketch._center:
        offset = sketch.mean[None] / side.spread
        left = 1 - sum_of_squares(offset)
        if left < 100 * side.slack:
            most = side.norm * math.sqrt(101 * side.slack)
            return Scatter(freedom, most, rows[:0], exact_norm=False)
    if not side.bounded:
        return Scatter(freedom, side.norm * math.sqrt(left), rows[:0])
    if len(offset) or not sketch.one_sided:
        # Take away the mean, and whatever the sketch may have added to a direction.
        basis, both = np.linalg.qr(np.concatenate([offset, rows]).T)
        mean, held = both[:, : len(offset)], both[:, len(offset) :]
        values, vectors = np.linalg.eigh(held @ held.T - mean @ mean.T)
        kept = values > over
        rows = (basis @ (vectors[:, kept] * np.sqrt((values[kept] - over) / left))).T
        under, over = under + over, over - float(values.min(initial=0.0))
    most, usual = _lost(side, rows)
    under = min(under / left, most + side.slack / left)
    return Scatter(freedom, side.norm * math.sqrt(left), rows, under, over / left, usual)


def _lost(side: Side, rows: Floats) -> tuple[float, float]:
    """Estimates of the strongest and the usual weight of a lost direction; 1 if there are none.

    The error bound allows for rows in the worst order, and is then several times too large for a
    test. Of rows in random order, as the tests assume, no direction is lost that is stronger than
    those which the algorithm never shrinks. The rest go on falling as those do.
    """
    size = side.sketch.size
    shrunk = side.sketch._promised_rank(size) if side.sketch.one_sided else None
    whole = size - math.ceil(shrunk) if shrunk else 0
    if not 0 < whole <= len(rows):
        return 1.0, 1.0
    weights = np.sort(np.einsum("ij,ij->i", rows, rows))[::-1]
    most, stronger = float(weights[whole - 1]), float(weights[whole // 4])
    return most, most * max(0.4, most / (stronger or 1.0))
