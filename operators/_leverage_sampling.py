"""Leverage sampling (Drineas, Mahoney and Muthukrishnan, 2008)."""

import numpy as np

from ._leverage import Leverage
from ._numeric import Floats, Indices
from ._randomised import Randomised


class LeverageSampling(Randomised, Leverage):
    """`size` independent draws by leverage, rescaled to be unbiased for the rows that have any."""

    algorithm = "leverage-sampling"
    options = Randomised.options | Leverage.options

    def _choose(self, leverage: Floats) -> tuple[Indices, Floats]:
        chances = leverage / leverage.sum()
        # From a copy, since this is a read.
        chosen = self.copy()._next_generator().choice(len(chances), self._size, p=chances)
        return chosen, 1 / np.sqrt(self._size * chances[chosen])
