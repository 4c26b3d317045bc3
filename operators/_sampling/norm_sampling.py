"""Sampling by squared norm, with replacement (Drineas, Kannan and Mahoney, 2006)."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._sampling.sampler import Sampler
from sketchpipe.operators._shared.codec import Fields, damaged
from sketchpipe.operators._shared.numeric import NO_VALUES, Floats, Indices, norm


class NormSampling(Sampler):
    """`size` independent draws, each standing for an equal share of the total weight.

    A heavy row is drawn several times. The mean of ‖AᵀA − BᵀB‖²_F is at most ‖A‖⁴_F / size.
    """

    algorithm = "norm-sampling"

    def _admit(self, lengths: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        # Source 0 is all the earlier rows: a slot that draws it keeps what it holds.
        sources, shares = self._draw(np.concatenate([[norm(self._lengths)], lengths]), rng)
        slots = np.arange(len(sources))
        return np.where(sources, len(self._rows) + sources - 1, slots), shares

    def _combine(self, others: Sequence[Self], rng: np.random.Generator) -> tuple[Indices, Floats]:
        full = [each for each in (self, *others) if len(each._rows)]
        sources, shares = self._draw(np.array([norm(each._lengths) for each in full]), rng)
        return sources * self._size + np.arange(len(sources)), shares

    def _draw(self, lengths: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """A source for each slot, by squared length, and the length that each then stands for."""
        total = norm(lengths)
        if not total:
            return np.empty(0, np.intp), NO_VALUES
        chances = np.square(lengths / total)
        sources = rng.choice(len(lengths), self._size, p=chances / chances.sum())
        return sources, np.full(self._size, total / math.sqrt(self._size))

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        if len(self._rows) not in (0, self._size):
            raise damaged("rows is neither 0 nor size")
