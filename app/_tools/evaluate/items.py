"""How far a sketch of items is from the exact totals."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction
from statistics import fmean
from typing import Any

from sketchpipe.app._tools.evaluate.data import ItemData
from sketchpipe.app._tools.evaluate.report import Column
from sketchpipe.operators import ItemSketch, Sketch
from sketchpipe.schemas.errors import ConfigError

_CHECKED_ITEMS = 10_000
_ROUND_OFF = 1e-12  # The exact totals are sums of floats too, in another order.


class ItemJudge:
    """Compares with exact totals. A heavy hitter weighs more than `share` of the total."""

    columns = (
        Column("recall", "recall", "linear", ".3f"),
        Column("precision", "precision", "linear", ".3f"),
        Column("relative_error", "relative error"),
        Column("largest_error", "largest error", "log"),
    )

    def __init__(self, data: ItemData, share: float) -> None:
        self._count = len(data)
        self._share = share
        self._totals = totals = _totals(data)
        self._weight = math.fsum(totals.values())
        if not self._weight:
            raise ConfigError(
                f"{data.name}: its weights are all zero, so there is no error to find"
            )
        # Use the share's decimal value, so that 29 does not count as above 0.29 of 100.
        self._threshold = float(Fraction(repr(share)) * Fraction(self._weight))
        self._heavy = {item for item, total in totals.items() if total > self._threshold}
        self._checked = heapq.nlargest(_CHECKED_ITEMS, totals, key=totals.__getitem__)

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "distinct": len(self._totals),
            "total_weight": self._weight,
            "share": self._share,
            "heavy_hitters": len(self._heavy),
        }

    @property
    def description(self) -> str:
        return (
            f"{self._count:,} items, {len(self._totals):,} distinct, "
            f"{len(self._heavy):,} above a share of {self._share:g}"
        )

    @property
    def notes(self) -> list[str]:
        heavy = "Recall, precision and relative error are of the items above the share."
        if not self._heavy:
            heavy = "No item is above the share: recall needs a lower --share."
        return [heavy, "Largest error and bound are shares of the total weight."]

    def errors(self, sketch: Sketch) -> dict[str, float | None]:
        assert isinstance(sketch, ItemSketch)
        heavy, bound = self._heavy, sketch.error_bound
        named = {entry.item for entry in sketch.top() if entry.estimate > self._threshold}

        def miss(item: str) -> float:
            gap = abs(sketch.estimate(item) - self._totals[item])
            return gap if gap > _ROUND_OFF * self._totals[item] else 0.0

        return {
            "recall": len(named & heavy) / len(heavy) if heavy else None,
            "precision": len(named & heavy) / len(named) if named else None,
            "relative_error": fmean(miss(i) / self._totals[i] for i in heavy) if heavy else None,
            "largest_error": max(map(miss, self._checked)) / self._weight,
            "bound": None if bound is None else bound / self._weight,
        }


def _totals(data: ItemData) -> Mapping[str, float]:
    if data.weights is None:
        return Counter(data.items)
    totals: dict[str, float] = defaultdict(float)
    for items, weights in data.batches(2**16):
        for item, weight in zip(items, weights.tolist(), strict=True):
            totals[item] += weight
    return totals
