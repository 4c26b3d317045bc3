"""Variance-optimal sampling (Cohen, Duffield, Kaplan, Lund and Thorup, 2009).

A VarOpt sample of VarOpt samples, taken at the weights that they stand for, is a VarOpt sample of
the whole. So an update and a merge are the same step.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._sampling.sampler import Sampler
from sketchpipe.operators._shared.numeric import Floats, Indices


class VarOpt(Sampler):
    """Keeps each row with probability min(1, weight / τ), where τ makes that exactly `size` rows.

    No row is kept twice, ‖B‖_F equals ‖A‖_F, and a row heavier than τ is kept as it is.
    """

    algorithm = "varopt"

    def _admit(self, lengths: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        pool = np.concatenate([self._lengths, lengths])
        present = np.flatnonzero(pool)
        if len(present) <= self._size:
            return present, pool[present]
        order = present[np.argsort(-pool[present], kind="stable")]
        # Relative to the first row that does not fit. One 1e100 times longer is surely kept.
        unit = pool[order[self._size]]
        weights = np.square(np.minimum(pool[order], 1e100 * unit) / unit)
        tails = np.cumsum(weights[::-1])[::-1][: self._size]
        thresholds = tails / np.arange(self._size, 0, -1)
        heavy = int(np.argmax(weights[: self._size] <= thresholds))
        light = heavy + _pivotal(weights[heavy:] / thresholds[heavy], self._size - heavy, rng)
        chosen = np.sort(np.concatenate([order[:heavy], order[light]]))
        return chosen, np.maximum(pool[chosen], unit * np.sqrt(thresholds[heavy]))

    def _combine(self, others: Sequence[Self], rng: np.random.Generator) -> tuple[Indices, Floats]:
        return self._admit(np.concatenate([other._lengths for other in others]), rng)


def _pivotal(chances: Floats, wanted: int, rng: np.random.Generator) -> Indices:
    """`wanted` positions, each with its chance, and no two positively correlated.

    This is pivotal sampling. Positions are paired. One of each pair is decided, in or out, and the
    other goes on to the next round with the rest of their joint chance.
    """
    chosen = []
    undecided = rng.permutation(len(chances))
    chances = chances[undecided]
    while pairs := len(undecided) // 2:
        first, second, odd = slice(pairs), slice(pairs, 2 * pairs), slice(2 * pairs, None)
        joint = chances[first] + chances[second]
        full = joint >= 1
        draws = rng.random(pairs)
        own = chances[first]
        stays = np.where(full, draws * (2 - joint) < 1 - own, draws * joint < own)
        chosen.append(np.where(stays, undecided[second], undecided[first])[full])
        undecided = np.concatenate(
            [np.where(stays, undecided[first], undecided[second]), undecided[odd]]
        )
        chances = np.concatenate([joint - full, chances[odd]])
    # The last one's chance is 0 or 1, up to round-off.
    return np.concatenate([*chosen, undecided])[:wanted]
