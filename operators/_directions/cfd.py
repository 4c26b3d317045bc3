"""Compensative Frequent Directions (Desai, Ghashami and Phillips, 2016)."""

import numpy as np

from sketchpipe.operators._directions.compensated import Compensated
from sketchpipe.operators._shared.numeric import Floats
from sketchpipe.operators._shared.solvers import singular_pairs

# Singular values below this share of the largest are round-off.
_ZERO = 1e-14


class CompensativeFD(Compensated):
    """`fd`, with Δ added to each kept weight on reading.

    The bound is that of `fd`, but the error may lie on either side.
    """

    algorithm = "cfd"
    one_sided = False

    def matrix(self) -> Floats:
        if not (self._root_delta and self._rows.any()):
            return super().matrix()
        # fd's error lies from 0 to Δ in any direction, so this one's lies from −Δ to Δ.
        values, vectors = singular_pairs(self._rows)
        real = values > _ZERO * values[0]
        compensated: Floats = np.hypot(values[real], self._root_delta)[:, None] * vectors[real]
        return compensated
