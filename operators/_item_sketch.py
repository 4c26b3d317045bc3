"""What all sketches of items share."""

from abc import abstractmethod
from typing import Any, NamedTuple

from ._checks import whole_number
from ._item_input import Tally, as_text, tally
from ._sketch import Sketch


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

    def update(self, items: Any, weights: Any = None) -> None:
        """Add one item or many, of weight 1 unless given: all of them, or on an error none."""
        batch = tally(items, weights)
        draft = self.copy()
        if batch.total:
            draft._fold(batch)
        draft._count += batch.records
        draft._total_weight += batch.total
        self._adopt(draft)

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
        found = map(self._look_up, self._candidates(limit)) if limit else ()
        return sorted(found, key=lambda entry: (-entry.estimate, entry.item))[:limit]

    @abstractmethod
    def _fold(self, batch: Tally) -> None:
        """Add a batch to a draft. The caller then adds its count and total weight."""

    @abstractmethod
    def _look_up(self, item: str) -> ItemEstimate:
        """What is known of any item."""

    @abstractmethod
    def _candidates(self, n: int) -> list[str]:
        """Items among which are the `n` heaviest and all that tie with them."""
