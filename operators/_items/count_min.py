"""Count-Min (Cormode and Muthukrishnan, 2005).

Its table cannot list items, so `size` SpaceSaving counters are kept beside it as the candidates for
`top`. Unlike a list of the highest estimates, they cannot lose a heavy item that is spread thinly
over shards. They also give each item a lower bound that is certain.
"""

import math
from collections.abc import Collection, Sequence
from hashlib import shake_128
from typing import Self

import numpy as np

from sketchpipe.operators._base.item_sketch import ItemEstimate
from sketchpipe.operators._items.space_saving import SpaceSaving
from sketchpipe.operators._shared.checks import seed_number, whole_number
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.item_input import Tally
from sketchpipe.operators._shared.numeric import NO_VALUES, Floats, Indices


class CountMin(SpaceSaving):
    """`depth` rows of `size` cells. An item adds to one cell a row, and is estimated by the least.

    An estimate is never under. Except with probability e^−depth, it is over by at most
    e · total_weight / size. The `seed` picks the hash, so sketches that merge must share it.
    """

    algorithm = "count-min"
    options = frozenset({"depth", "seed"})
    guarantee = "probable"

    _max_size = 2**22

    def __init__(self, size: int, *, depth: int = 5, seed: int | None = None) -> None:
        super().__init__(size)
        self._depth = whole_number("depth", depth, 1, 16)
        self._seed = seed_number(seed)
        self._cells = NO_VALUES  # Allocated at the first update with any weight.

    @property
    def error_bound(self) -> float:
        return min(1.0, math.e / self._size) * self._total_weight + 3 * self._rounding

    @property
    def failure_probability(self) -> float:
        return math.exp(-self._depth)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._cells.nbytes + 200

    def max_bytes(self, dim: int = 0) -> int:
        return super().max_bytes(dim) + 8 * self._depth * self._size

    def _promised_rank(self, size: int) -> float:
        return size / math.e

    def _places(self, items: Collection[str]) -> Indices:
        """Each item's cell in each row. Every row has its own bytes of the digest."""
        prefix, length = (self._seed or 0).to_bytes(8, "little"), 8 * self._depth
        digests = b"".join([shake_128(prefix + item.encode()).digest(length) for item in items])
        columns = np.frombuffer(digests, "<u8").reshape(len(items), self._depth) % self._size
        places: Indices = columns.astype(np.intp) + np.arange(self._depth) * self._size
        return places

    def _fold(self, batch: Tally) -> None:
        # The counters' allowance for round-off also covers the cells, whose sums are as short.
        super()._fold(batch)
        weights = np.repeat(batch.weights, self._depth)
        cells = np.bincount(self._places(batch.items).ravel(), weights, self._depth * self._size)
        self._add_cells(cells.astype(np.float64, copy=False))

    def _absorb(self, others: Sequence[Self]) -> None:
        super()._absorb(others)
        for other in others:
            self._add_cells(other._cells)

    def _add_cells(self, cells: Floats) -> None:
        if len(cells):
            self._cells = self._cells + cells if len(self._cells) else cells

    def _estimates(self, items: Collection[str]) -> Floats:
        if not len(self._cells):
            return np.zeros(len(items))
        least: Floats = self._cells[self._places(items)].min(axis=1)
        seen = [self._seen[self._index[item]] if item in self._index else 0.0 for item in items]
        return np.maximum(least, seen)  # Only round-off can make the counter the larger.

    def _look_up(self, item: str) -> ItemEstimate:
        estimate = self._estimates([item]).item()
        upper = estimate + self._rounding if estimate else 0.0
        return ItemEstimate(item, estimate, super()._look_up(item).lower, upper)

    def _held_estimates(self) -> Floats:
        return self._estimates(self._index)

    def _held_uppers(self) -> Floats:
        return self._held_estimates() + self._rounding

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), "cells": pack_floats(self._cells)}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        total = self._total_weight
        self._cells = fields.floats("cells", self._depth * self._size * bool(total), 0.0, 2 * total)
        sums = self._cells.reshape(self._depth, -1).sum(axis=1)
        if (np.abs(sums - total) > 0.01 * total).any():
            raise damaged("a row of cells does not sum to the total weight")
