"""Projection on random signs (Achlioptas, 2003)."""

from typing import Any

import numpy as np

from sketchpipe.operators._projections.projection import Projection, signs
from sketchpipe.operators._shared.numeric import Floats


class RandomProjection(Projection):
    """Adds every row to every sum, with a random sign.

    The mean of ‖AᵀA − BᵀB‖²_F is at most 2‖A‖⁴_F / size.
    """

    algorithm = "random-projection"

    def _project(self, rows: Any, sums: Floats, rng: np.random.Generator) -> None:
        sums += signs(rng, (rows.shape[0], self._size), self._size**-0.5).T @ rows
