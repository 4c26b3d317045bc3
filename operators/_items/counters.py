"""The table of counters behind Misra–Gries and SpaceSaving, which differ in their estimates.

With f an item's true weight, and 0 for the `seen` and `excess` of an item without a counter:

    excess ≤ seen ≤ f ≤ excess + floor

`excess` is the Misra–Gries counter and `floor` all that was ever subtracted from it. `seen` is the
weight that arrived since the item last got its counter, which is a tighter lower bound.

An update is a merge with the batch's exact counts: add the tables, and if more than `size`
counters result, move the (size + 1)-th largest excess into the floor. That takes at least
size + 1 times as much out of the table, so floor ≤ total_weight / (size + 1).
"""

import sys
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from itertools import chain, compress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._base.item_sketch import ItemEstimate, ItemSketch
from sketchpipe.operators._base.sketch import ENVELOPE_BYTES
from sketchpipe.operators._shared.checks import MAX_VALUE
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.item_input import Tally, positions, sums_are_exact
from sketchpipe.operators._shared.numeric import EPSILON, NO_VALUES, Floats

# The object, its attributes and the arrays' headers, as tracemalloc sees them on CPython.
_OVERHEAD_BYTES = 700
_EMPTY_TEXT_BYTES = sys.getsizeof("")
# Two floats, and a short item with its header.
_SAVED_COUNTER_BYTES = 16 + 32 + 3


class Counters(ItemSketch):
    """At most `size` counters, and a floor that bounds the weight of every other item."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._index: dict[str, int] = {}
        self._text_bytes = 0
        self._seen = NO_VALUES
        self._excess = NO_VALUES
        self._floor = 0.0
        self._grain = 1.0
        # The most that round-off has moved any bound.
        self._rounding = 0.0

    @abstractmethod
    def _survivors(self, excess: Floats, cut: float) -> NDArray[np.bool_]:
        """Which counters stay, at most `size`. All above `cut` must; none below it may."""

    @abstractmethod
    def _choose(self, lower: Floats, upper: Floats) -> Floats:
        """The estimates for items with these bounds."""

    @property
    def error_bound(self) -> float:
        return self._floor + 3 * self._rounding

    @property
    def nbytes(self) -> int:
        held = len(self._index)
        # CPython allocates an object for each integer above 256.
        numbers = 16 * held + 32 * max(0, held - 257)
        return _OVERHEAD_BYTES + sys.getsizeof(self._index) + self._text_bytes + numbers

    def max_bytes(self, dim: int = 0) -> int:
        return ENVELOPE_BYTES + _SAVED_COUNTER_BYTES * self._size

    def _empty_twin(self) -> Self:
        return super()._empty_twin() if self._count else self.copy()  # A copy is quicker.

    def _promised_rank(self, size: int) -> float:
        return size + 1

    def _fold(self, batch: Tally) -> None:
        self._rounding += batch.rounding
        self._allow_for_sums(1, batch.total, batch.grain)
        if self._index:
            self._add(batch.items, batch.weights, batch.weights)
        else:  # A batch's items are distinct, so there is nothing to add up.
            self._trim(batch.items, batch.weights, batch.weights)

    def _absorb(self, others: Sequence[Self]) -> None:
        self._floor += sum(other._floor for other in others)
        self._rounding += sum(other._rounding for other in others)
        self._allow_for_sums(
            len(others),
            sum(other._total_weight for other in others),
            min(other._grain for other in others),
        )
        self._add(
            chain.from_iterable(other._index for other in others),
            np.concatenate([other._seen for other in others]),
            np.concatenate([other._excess for other in others]),
        )

    def _allow_for_sums(self, tables: int, weight: float, grain: float) -> None:
        self._grain = min(self._grain, grain)
        total = self._total_weight + weight
        if not sums_are_exact(total, self._grain):
            # An addition for each table, the cut, and the sums made on reading.
            self._rounding += (tables + 4) * EPSILON * total

    def _add(self, items: Iterable[str], seen: Floats, excess: Floats) -> None:
        if not len(seen):
            return
        index = self._index.copy()
        where = positions(index, items, len(seen))
        seen, excess = _summed(self._seen, where, seen), _summed(self._excess, where, excess)
        if len(index) > self._size:
            self._trim(index, seen, excess)
        else:
            self._hold(index, seen, excess)

    def _trim(self, items: Iterable[str], seen: Floats, excess: Floats) -> None:
        """Hold the counters of these distinct items, or the `size` heaviest of them."""
        if len(seen) > self._size:
            cut = float(np.partition(excess, -self._size - 1)[-self._size - 1])
            stays = self._survivors(excess, cut)
            seen, excess = seen[stays], excess[stays] - cut
            self._floor += cut
            items = compress(items, stays.tolist())
        self._hold(_numbered(items, len(seen)), seen, excess)

    def _hold(self, index: dict[str, int], seen: Floats, excess: Floats) -> None:
        self._index, self._seen, self._excess = index, seen, excess
        text = "".join(index)
        if text.isascii():
            self._text_bytes = len(text) + _EMPTY_TEXT_BYTES * len(index)
        else:
            self._text_bytes = sum(map(str.__sizeof__, index))

    def _uppers(self, seen: Floats, excess: Floats) -> Floats:
        # Only round-off can put the sum outside these limits.
        return np.minimum(np.maximum(excess + self._floor, seen), seen + self._floor)

    def _look_up(self, item: str) -> ItemEstimate:
        at = self._index.get(item)
        if at is None and not self._floor:  # Nothing was ever dropped.
            return ItemEstimate(item, 0.0, 0.0, 0.0)
        seen = np.zeros(1) if at is None else self._seen[at : at + 1]
        upper = self._uppers(seen, seen if at is None else self._excess[at : at + 1])
        return ItemEstimate(
            item,
            self._choose(seen, upper).item(),
            max(0.0, seen.item() - self._rounding),
            upper.item() + self._rounding,
        )

    def _candidates(self, n: int) -> list[str]:
        if n >= len(self._index):
            return list(self._index)
        estimates = self._held_estimates()
        return list(compress(self._index, (estimates >= np.partition(estimates, -n)[-n]).tolist()))

    def _held_estimates(self) -> Floats:
        return self._choose(self._seen, self._uppers(self._seen, self._excess))

    def _held_uppers(self) -> Floats:
        return self._uppers(self._seen, self._excess) + self._rounding

    def _most_unlisted(self) -> float:
        return self._floor + self._rounding if self._floor else 0.0

    def _reaching(self, weight: float) -> list[str]:
        return list(compress(self._index, (self._held_uppers() >= weight).tolist()))

    def _dump(self) -> dict[str, object]:
        return {
            "items": list(self._index),
            "seen": pack_floats(self._seen),
            "excess": pack_floats(self._excess),
            "floor": self._floor,
            "grain": self._grain,
            "rounding": self._rounding,
        }

    def _restore(self, fields: Fields) -> None:
        self._total_weight = total = fields.amount("total_weight", 2 * MAX_VALUE * self._count)
        items = fields.take("items", list)
        if len(items) > min(self._size, self._count):
            raise damaged("there are more items than size or count allows")
        seen = fields.floats("seen", len(items), 0.0, 2 * total)
        excess = fields.floats("excess", len(items), 0.0, 2 * total)
        try:
            self._hold(_numbered(items, len(items)), seen, excess)
        except TypeError:
            raise damaged("an item is not text") from None
        if len(self._index) != len(items):
            raise damaged("an item is listed twice")
        self._floor = fields.amount("floor", total)
        self._grain = fields.amount("grain", 1.0)
        self._rounding = fields.amount("rounding", self._count * total)
        if np.count_nonzero(excess > seen) or seen.sum() > 1.01 * total:
            raise damaged("the counters outweigh the items that they stand for")


def _numbered(items: Iterable[str], count: int) -> dict[str, int]:
    return dict(zip(items, range(count), strict=True))


def _summed(held: Floats, where: NDArray[np.intp], values: Floats) -> Floats:
    sums = np.bincount(where, values, minlength=len(held)).astype(np.float64, copy=False)
    sums[: len(held)] += held
    return sums
