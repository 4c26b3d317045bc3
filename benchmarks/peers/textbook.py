"""Fast Frequent Directions as the papers give it: fill 2ℓ rows, take an SVD, shrink to ℓ."""

import numpy as np


class FastFD:
    def __init__(self, size: int, dim: int) -> None:
        self._size = size
        self._rows = np.zeros((2 * size, dim))
        self._filled = 0

    def append(self, row: np.ndarray) -> None:
        self._rows[self._filled] = row
        self._filled += 1
        if self._filled == len(self._rows):
            self._shrink()

    def extend(self, rows: np.ndarray) -> None:
        while len(rows):
            taken = min(len(rows), len(self._rows) - self._filled)
            self._rows[self._filled : self._filled + taken] = rows[:taken]
            self._filled += taken
            rows = rows[taken:]
            if self._filled == len(self._rows):
                self._shrink()

    def _shrink(self) -> None:
        # LAPACK is quicker on the tall transpose.
        vectors, values, _ = np.linalg.svd(self._rows.T, full_matrices=False)
        kept = np.sqrt(values[: self._size] ** 2 - values[self._size] ** 2)
        self._rows[: self._size] = (vectors[:, : self._size] * kept).T
        self._filled = self._size
