"""Frequent Directions that subtracts no more than its guarantee needs."""

import numpy as np

from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._shared.checks import share
from sketchpipe.operators._shared.numeric import Floats


class LeanFD(Directions):
    """Makes each step lose alpha · (size + 1) · δ, counting what the dropped directions took.

    For every k < alpha · (size + 1), the error is at most
    ‖A − A_k‖²_F / (alpha · (size + 1) − k). docs/background/guarantees.md has the proof.
    """

    algorithm = "lean-fd"
    options = Directions.options | {"alpha"}

    def __init__(
        self, size: int, *, alpha: float = 0.5, block: int | None = None, center: bool = False
    ) -> None:
        super().__init__(size, block=block, center=center)
        self._alpha = share("alpha", alpha)

    def _promised_rank(self, size: int) -> float:
        return self._alpha * (size + 1)

    def _cuts(self, weights: Floats, delta: float, dropped: float) -> Floats:
        # If a step loses more than it must, later steps get no credit for that. With credit they
        # would not shrink, and the sketch would miss new directions after the data shifts.
        owed = self._alpha * (len(weights) + 1) * delta - dropped
        if owed <= 0:
            return np.zeros(len(weights))
        weaker = np.arange(len(weights) - 1, -1, -1, dtype=np.float64)
        return np.minimum(np.maximum(owed - delta * weaker, 0.0), delta)
