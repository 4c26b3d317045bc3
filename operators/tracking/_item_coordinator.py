"""The coordinator of weighted items."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from sketchpipe.operators._base.item_sketch import ItemEstimate, ItemSketch
from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._items.misra_gries import MisraGries
from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.checks import share as checked_share
from sketchpipe.operators._shared.codec import Fields
from sketchpipe.operators._shared.item_input import Tally, positions
from sketchpipe.operators.tracking._coordinator import Coordinator
from sketchpipe.operators.tracking._credits import Credits
from sketchpipe.operators.tracking._protocol import FAILURE_PROBABILITY
from sketchpipe.operators.tracking._report import Report

# A short item with its header, and up to three numbers.
_SAVED_ITEM_BYTES = 35 + 24
_CREDIT_MEMORY_BYTES = 120


class _Reading(NamedTuple):
    """What look-ups need, worked out once for each state."""

    added: dict[str, float]
    """What is added to each item's counter, if it has one: P3's estimate, or P4's credits."""
    missing: float
    chance: float


class ItemCoordinator(Coordinator, ItemSketch):
    """Bounds each item's weight over all sites. Under P3 and P4 any one item's bounds may fail."""

    algorithm = "tracked-items"

    def __init__(self, size: int | None = None, *, protocol: str, epsilon: float, sites: int):
        super().__init__(size, protocol=protocol, epsilon=epsilon, sites=sites)
        self._credits = Credits(self._plan._most_records if protocol == "p4" else 0, {}, 0.0)
        self._cached: tuple[object, _Reading] | None = None

    @property
    def error_bound(self) -> float:
        _, missing, chance = self._reading()
        return missing + chance + (0.0 if self._inner is None else float(self._inner.error_bound))

    @property
    def nbytes(self) -> int:
        return super().nbytes + _CREDIT_MEMORY_BYTES * len(self._credits)

    def max_bytes(self, dim: int = 0) -> int:
        return 1024 + self._roster_bytes() + _SAVED_ITEM_BYTES * (self._size + self._credits.limit)

    def heavy_hitters(
        self,
        share: float,
        mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
    ) -> list[ItemEstimate]:
        threshold = checked_share("share", share) * self._total_weight
        if mode == "no-false-negatives" and self._most_unlisted() > threshold:
            raise SketchError(
                f"an item that no site has sent may have a share of up to "
                f"{self._most_unlisted() / (self._total_weight or 1):.3g}, so not all above "
                f"{share:g} can be listed; use a larger share, no-false-positives, or less epsilon"
            )
        return super().heavy_hitters(share, mode)

    def _reading(self) -> _Reading:
        # Every change replaces the roster, so its identity shows whether the cache is current.
        if self._cached is None or self._cached[0] is not self._roster:
            self._cached = self._roster, self._read()
        return self._cached[1]

    def _read(self) -> _Reading:
        if self._inner is None:
            index: dict[str, int] = {}
            shares = np.zeros(0)
            if (pool := self._pool) is not None:
                where = positions(index, pool.records.tolist(), len(pool.records))
                shares = np.bincount(where, pool.shares(self._count)).astype(np.float64)
            estimates = dict(zip(index, (shares * self._total_weight).tolist(), strict=True))
            return _Reading(estimates, 0.0, self._sample_error(1, shares.max(initial=0.0).item()))
        exposure, chance = self._exposure(), 0.0
        if self._protocol == "p4":
            # What a site holds back, less its credit, is at worst a centred exponential.
            log = math.log(2 / FAILURE_PROBABILITY)
            chance = math.sqrt(2 * log) * exposure.level_norm + log * exposure.top_level
            chance += exposure.sites * self._credits.dropped + self._roster.lost
        whole = self._inner._grain == 1 and self._total_weight < 2**53 and not self._site_error
        rounding = 0.0 if whole else self._rounding()
        return _Reading(self._credits.totals(), self._missing(), chance + rounding)

    def _look_up(self, item: str) -> ItemEstimate:
        added, missing, chance = self._reading()
        _, counted, lower, upper = self._inner._look_up(item) if self._inner else (item, 0, 0, 0)
        extra = added.get(item, 0.0)
        return ItemEstimate(
            item,
            counted + extra,
            max(0.0, lower + extra - chance, lower - self._rounding()),
            upper + extra + missing + chance,
        )

    def _most_weight(self) -> float:
        return self._total_weight + self.unreported_weight

    def _most_unlisted(self) -> float:
        _, missing, chance = self._reading()
        return missing + chance + (float(self._inner._most_unlisted()) if self._inner else 0.0)

    def _candidates(self, n: int) -> list[str]:
        return list({**(self._inner._index if self._inner else {}), **self._reading().added})

    def _reaching(self, weight: float) -> list[str]:
        return [item for item in self._candidates(0) if self._look_up(item).upper >= weight]

    def _new_inner(self) -> Sketch:
        return MisraGries(self._size)

    def _fold_reports(self, reports: Sequence[Report]) -> None:
        items = np.concatenate([report._records for report in reports])
        self._inner.update(items, np.concatenate([report._weights for report in reports]))
        if self._protocol == "p4":
            self._credits = self._credits.after(reports)

    def _fold(self, batch: Tally) -> None:
        self.update()

    def _absorb(self, others: Sequence[Self]) -> None:
        self._absorb_coordinators(others)
        self._credits = self._credits.merged([other._credits for other in others])

    def _dump(self) -> dict[str, object]:
        return self._dump_coordinator() | (self._credits.dump() if self._protocol == "p4" else {})

    def _restore(self, fields: Fields) -> None:
        self._total_weight = fields.amount("total_weight", 1e300)
        self._restore_coordinator(fields, 0)
        if self._protocol == "p4":
            self._credits = self._credits.loaded(fields)
