"""Frequent Directions."""

import numpy as np

from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._shared.numeric import Floats


class FD(Directions):
    """Subtracts δ from every kept direction: the best guarantee, but seldom the least error.

    For every k ≤ size, the error is at most ‖A − A_k‖²_F / (size + 1 − k).
    """

    algorithm = "fd"

    def _promised_rank(self, size: int) -> float:
        return size + 1

    def _cuts(self, weights: Floats, delta: float, dropped: float) -> Floats:
        return np.full(len(weights), delta)
