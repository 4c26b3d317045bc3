"""Incremental SVD."""

import numpy as np

from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._shared.numeric import Floats


class IncrementalSVD(Directions):
    """Keeps the strongest directions whole.

    `error_bound` is true, but nothing limits it in advance: a new direction that arrives in
    small steps is dropped every time, however heavy it becomes.
    """

    algorithm = "isvd"

    def _cuts(self, weights: Floats, delta: float, dropped: float) -> Floats:
        return np.zeros(len(weights))
