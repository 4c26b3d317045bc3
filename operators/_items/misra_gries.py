"""Weighted Misra–Gries."""

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._items.counters import Counters
from sketchpipe.operators._shared.numeric import Floats


class MisraGries(Counters):
    """Never overestimates, and is under by at most total_weight / (size + 1)."""

    algorithm = "misra-gries"

    def _survivors(self, excess: Floats, cut: float) -> NDArray[np.bool_]:
        return excess > cut

    def _choose(self, lower: Floats, upper: Floats) -> Floats:
        return lower
