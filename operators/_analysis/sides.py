"""What a sketch knows of one side of a comparison, and within what bounds."""

import math
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._base.item_sketch import ItemSketch
from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._directions.covariance import Covariance
from sketchpipe.operators._items.count_min import CountMin
from sketchpipe.operators._items.counters import Counters
from sketchpipe.operators._shared.numeric import EPSILON, Floats, Indices


class Side:
    """With C the true covariance of trace 1: −over · I ≤ C − rowsᵀ rows ≤ under · I."""

    def __init__(self, sketch: RowSketch) -> None:
        self.sketch = sketch
        self.norm, centring = sketch._norm, sketch._centring_error()
        self.deviations: Floats | None = None  # Of the columns, if C is their correlation matrix.
        if isinstance(sketch, Covariance) and sketch._standardize:
            self.norm, centring = math.sqrt(sketch.scatter), 2 * sketch._rounding * sketch.scatter
            self.deviations = sketch.deviations
        scale = self.norm or 1.0  # Rows with no scatter have a covariance of 0.
        self.rows = sketch.matrix().reshape(-1, len(sketch.mean)) / scale
        self.spread = self.norm / math.sqrt(sketch.count)
        self.bounded = (bound := sketch.error_bound) is not None
        error = (bound or 0.0) / scale / scale
        centring = centring / scale / scale
        count, width = sketch.count, self.rows.shape[1] + sketch.size
        over = error
        if sketch.one_sided:
            # Only the bound's allowance for round-off can lie on this side.
            over = min(error, centring + 64 * EPSILON * count * (width + 8))
        # For the sum that gave the scale, and for the factorisations here.
        slack = centring + EPSILON * (count + min(count * width, 2**22) + 64 * width)
        self.under, self.over, self.slack = error + slack, over + slack, slack

    def tilt(self, values: Floats, rank: int) -> float:
        """The largest angle between the top subspace and the true one (Davis and Kahan)."""
        if rank in (0, self.rows.shape[1]):
            return 0.0
        weights = np.square(np.append(values, 0.0) / self.norm)
        gap, half = float(weights[rank - 1] - weights[rank]), (self.under + self.over) / 2
        return math.degrees(math.asin(half / (gap - half))) if gap > 2 * half else 90.0


class Shares(NamedTuple):
    """Some items' shares of the total weight, and the most that any other item can have."""

    estimates: Floats
    least: Floats
    most: Floats
    unlisted: float


def listed_shares(before: ItemSketch, after: ItemSketch) -> tuple[list[str], Shares, Shares]:
    """The items that either sketch holds, and their shares on each side."""
    if not (isinstance(before, Counters) and isinstance(after, Counters)):
        items = sorted({*before._candidates(before.size), *after._candidates(after.size)})
        return items, _looked_up(before, items), _looked_up(after, items)
    # The baseline's items, then the new ones: one look-up an item, which is most of the cost.
    held = len(before._index)
    places = np.fromiter(map(before._index.get, after._index, repeat(-1)), np.intp)
    added = places < 0
    items = [*before._index, *compress(after._index, added.tolist())]
    places[added] = np.arange(held, len(items))
    return items, _counted(before, items, np.arange(held)), _counted(after, items, places)


def _looked_up(sketch: ItemSketch, items: list[str]) -> Shares:
    """What `lookup` says of each item, and the most of any other, over the total."""
    total = sketch.total_weight or 1.0
    found = np.array([sketch._look_up(item)[1:] for item in items]).reshape(-1, 3).T / total
    least = found[1] * (total / (sketch._most_weight() or 1.0))
    return Shares(np.minimum(1.0, found[0]), least, found[2], sketch._most_unlisted() / total)


def _counted(sketch: Counters, items: list[str], places: Indices) -> Shares:
    """The same for all the items at once, given the place of each counter among them."""
    seen, excess = np.zeros((2, len(items)))
    seen[places], excess[places] = sketch._seen, sketch._excess
    if isinstance(sketch, CountMin):
        estimates = most = sketch._estimates(items)
    else:
        most = sketch._uppers(seen, excess)
        estimates = sketch._choose(seen, most)
    total, rounding = sketch.total_weight or 1.0, sketch._rounding
    return Shares(
        np.minimum(1.0, estimates / total),
        np.maximum(0.0, seen - rounding) / total,
        (most + rounding) / total,
        sketch._most_unlisted() / total,
    )
