"""Weighted SpaceSaving."""

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._items.counters import Counters
from sketchpipe.operators._shared.numeric import Floats


class SpaceSaving(Counters):
    """Never underestimates, and is over by at most total_weight / (size + 1)."""

    algorithm = "space-saving"

    def _survivors(self, excess: Floats, cut: float) -> NDArray[np.bool_]:
        # The table stays full. Of tied counters the oldest stay, having the best lower bounds.
        stays = excess > cut
        stays[np.flatnonzero(excess == cut)[: self._size - np.count_nonzero(stays)]] = True
        return stays

    def _choose(self, lower: Floats, upper: Floats) -> Floats:
        return upper
