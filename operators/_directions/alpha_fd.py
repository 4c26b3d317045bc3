"""Frequent Directions that does not shrink the strongest directions."""

import math

import numpy as np

from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._shared.checks import share
from sketchpipe.operators._shared.numeric import Floats


class AlphaFD(Directions):
    """Takes δ from the weakest t = ⌈alpha · size⌉ directions only.

    For every k ≤ t, the error is at most ‖A − A_k‖²_F / (t + 1 − k).
    """

    algorithm = "alpha-fd"
    options = Directions.options | {"alpha"}

    def __init__(
        self, size: int, *, alpha: float = 0.2, block: int | None = None, center: bool = False
    ) -> None:
        super().__init__(size, block=block, center=center)
        self._alpha = share("alpha", alpha)

    def _weakest(self, size: int) -> int:
        # In floats 0.28 * 25 is just above 7, and must not become 8.
        return max(1, math.ceil(self._alpha * size - 1e-9))

    def _promised_rank(self, size: int) -> float:
        return self._weakest(size) + 1

    def _cuts(self, weights: Floats, delta: float, dropped: float) -> Floats:
        cuts = np.zeros(len(weights))
        cuts[-self._weakest(len(weights)) :] = delta
        return cuts
