"""Deterministic leverage sampling (Papailiopoulos, Kyrillidis and Boutsidis, 2014)."""

import numpy as np

from sketchpipe.operators._sampling.leverage import Leverage
from sketchpipe.operators._shared.numeric import Floats, Indices


class DeterministicLeverage(Leverage):
    """The `size` rows of highest leverage, not rescaled: good for directions, not for weights."""

    algorithm = "deterministic-leverage"

    def _choose(self, leverage: Floats) -> tuple[Indices, Floats]:
        chosen = np.argsort(-leverage, kind="stable")[: self._size]
        chosen = chosen[leverage[chosen] > 0]
        return chosen, np.ones(len(chosen))
