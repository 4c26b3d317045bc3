"""Leverage sampling (Drineas, Mahoney and Muthukrishnan, 2008)."""

import numpy as np

from sketchpipe.operators._base.randomised import Randomised
from sketchpipe.operators._sampling.leverage import Leverage
from sketchpipe.operators._shared.numeric import Floats, Indices


class LeverageSampling(Randomised, Leverage):
    """`size` independent draws by leverage, rescaled to be unbiased for the rows that have any."""

    algorithm = "leverage-sampling"
    options = Randomised.options | Leverage.options

    def _choose(self, leverage: Floats) -> tuple[Indices, Floats]:
        chances = leverage / leverage.sum()
        # Draw from a copy, because reading must not change the sketch.
        chosen = self.copy()._next_generator().choice(len(chances), self._size, p=chances)
        return chosen, 1 / np.sqrt(self._size * chances[chosen])
