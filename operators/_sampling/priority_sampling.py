"""Priority sampling (Duffield, Lund and Thorup, 2007).

A row's priority is its weight over a uniform number. Priorities need not be kept: given that a row
passed the threshold, its priority is distributed as max(weight, threshold) over a new uniform
number. Drawing them afresh is therefore the same algorithm, and it makes any merge unbiased.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._sampling.sampler import MAX_LENGTH, Sampler
from sketchpipe.operators._shared.codec import Fields
from sketchpipe.operators._shared.numeric import Floats, Indices


class PrioritySampling(Sampler):
    """Keeps the `size` rows of highest priority, each standing for at least the next priority.

    No row is kept twice, and up to `size` rows are kept exactly.
    """

    algorithm = "priority-sampling"

    _threshold = 0.0  # As a length.

    def _admit(self, lengths: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        pool = np.concatenate([self._lengths, lengths])
        priorities = pool / np.sqrt(1 - rng.random(len(pool)))
        chosen = np.flatnonzero((pool > 0) & (priorities >= self._threshold))
        if len(chosen) > self._size:
            order = chosen[np.argpartition(-priorities[chosen], self._size)]
            self._threshold = float(priorities[order[self._size]])
            chosen = np.sort(order[: self._size])
        return chosen, np.maximum(pool[chosen], self._threshold)

    def _combine(self, others: Sequence[Self], rng: np.random.Generator) -> tuple[Indices, Floats]:
        self._threshold = max(each._threshold for each in (self, *others))
        return self._admit(np.concatenate([other._lengths for other in others]), rng)

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), "threshold": self._threshold}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._threshold = fields.amount("threshold", MAX_LENGTH)
