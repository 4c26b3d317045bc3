"""What all sketches of items share."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._shared.checks import SketchError, shown, whole_number
from sketchpipe.operators._shared.checks import share as checked_share
from sketchpipe.operators._shared.item_input import Tally, as_text, tally


class ItemEstimate(NamedTuple):
    """An item's estimated total weight. The true total lies from `lower` to `upper`."""

    item: str
    estimate: float
    lower: float
    upper: float


class ItemSketch(Sketch):
    """The total weight of each item seen, to within `error_bound`."""

    kind = "items"
    _default_size = 1024
    _max_size = 2**24

    @abstractmethod
    def max_bytes(self, dim: int = 0) -> int:
        """The longest that `to_bytes()` can be, if items average at most 32 bytes."""

    def update(self, items: Any, weights: Any = None) -> None:
        """Add one item or many, of weight 1 unless given: all of them, or on an error none."""
        batch = tally(items, weights)
        draft = self.copy()
        if batch.total:
            draft._fold(batch)
        draft._count += batch.records
        draft._total_weight += batch.total
        self._adopt(draft)

    def lookup(self, item: str | bytes | int) -> ItemEstimate:
        """What is known of the item's total weight, seen or not."""
        return self._look_up(as_text(item))

    def bounds(self, item: str | bytes | int) -> tuple[float, float]:
        """The least and the most that the item's total weight can be, seen or not."""
        found = self._look_up(as_text(item))
        return found.lower, found.upper

    def estimate(self, item: str | bytes | int) -> float:
        """The item's estimated total weight, seen or not."""
        return self._look_up(as_text(item)).estimate

    def top(self, n: int | None = None) -> list[ItemEstimate]:
        """The `n` heaviest items, or all that are held. Ties are in order of item."""
        limit = self._size if n is None else whole_number("n", n, 0)
        return self._ranked(self._candidates(limit))[:limit] if limit else []

    def heavy_hitters(
        self,
        share: float,
        mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
    ) -> list[ItemEstimate]:
        """The items that weigh more than `share` of the total, heaviest first.

        With `no-false-negatives` all of them are listed, and perhaps some lighter ones. With
        `no-false-positives` only they are, but perhaps not all. Either promise is certain.
        """
        share = checked_share("share", share)
        if not isinstance(mode, str) or mode not in ("no-false-negatives", "no-false-positives"):
            raise SketchError(
                f"mode must be no-false-negatives or no-false-positives, not {shown(mode)}"
            )
        # Use the share's decimal value, so that 29 does not count as above 0.29 of 100.
        decimal = Fraction(repr(share))
        threshold = decimal * Fraction(self._total_weight)
        if mode == "no-false-negatives" and (unlisted := self._most_unlisted()) > threshold:
            raise SketchError(
                f"a sketch of size {self._size:,} may have lost items with a share of up to "
                f"{unlisted / self._total_weight:.3g}, so it cannot list all above {share:g}; "
                f"use a larger share, no-false-positives, or size {math.ceil(1 / decimal):,}"
            )
        found = self._ranked(self._reaching(float(threshold)))
        if mode == "no-false-negatives":
            return [entry for entry in found if entry.upper > threshold]
        threshold = decimal * Fraction(self._most_weight())
        return [entry for entry in found if entry.lower > threshold]

    def _most_weight(self) -> float:
        """An upper bound on the true total weight. Only a coordinator does not know it exactly."""
        return self._total_weight

    def _ranked(self, items: Iterable[str]) -> list[ItemEstimate]:
        return sorted(map(self._look_up, items), key=lambda entry: (-entry.estimate, entry.item))

    @abstractmethod
    def _most_unlisted(self) -> float:
        """The most that an item outside `top()` can weigh."""

    @abstractmethod
    def _reaching(self, weight: float) -> list[str]:
        """The items of `top()` whose upper bound is at least `weight`."""

    @abstractmethod
    def _fold(self, batch: Tally) -> None:
        """Add a batch to a draft. The caller then adds its count and total weight."""

    @abstractmethod
    def _look_up(self, item: str) -> ItemEstimate:
        """What is known of any item."""

    @abstractmethod
    def _candidates(self, n: int) -> list[str]:
        """Items among which are the `n` heaviest and all that tie with them."""
