"""XᵀX, with each entry accurate relative to the norms of its own two columns."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import BOOST, FAINT, NO_VALUES, Floats, Indices

_Flags = NDArray[np.bool_]


class Product(NamedTuple):
    """Squares of very small values underflow, so such columns are scaled by 2**BOOST first."""

    dim: int
    triangle: Floats
    """The lower triangle, row after row."""
    boosted: _Flags | None = None
    """The columns that were scaled. None in the usual case, that there are none."""

    @classmethod
    def of(cls, rows: Floats) -> "Product":
        dim = rows.shape[1]
        square = rows.T @ rows
        faint = square.diagonal() < FAINT
        if np.count_nonzero(faint) and rows[:, faint].any():
            rows = np.ldexp(rows, BOOST * faint)
            return cls(dim, (rows.T @ rows)[_layout(dim)[0]], faint)
        return cls(dim, square[_layout(dim)[0]])

    def plus(self, others: Sequence["Product"]) -> "Product":
        parts = [self, *others]
        faint = None
        if any(part.boosted is not None for part in parts):
            faint = np.all([part.norms() ** 2 < FAINT for part in parts], axis=0)
            parts = [part._boosting(faint) for part in parts]
        total = parts[0].triangle.copy()
        for part in parts[1:]:
            total += part.triangle
        return Product(self.dim, total, faint)

    def norms(self) -> Floats:
        """The norm of each column of X."""
        return np.ldexp(self._roots(), -self._powers())

    def matrix(self) -> Floats:
        return self._boosting(np.zeros(self.dim, bool))._square()

    def cosines(self) -> Floats:
        """The product of X with its columns scaled to norm 1. Columns of zeros stay so."""
        roots = self._roots()
        roots[roots == 0] = 1.0
        cosines: Floats = self._square() / np.outer(roots, roots)
        return cosines

    def dump(self) -> dict[str, object]:
        boosted = b"" if self.boosted is None else self.boosted.tobytes()
        return {"triangle": pack_floats(self.triangle), "boosted": boosted}

    @classmethod
    def restore(cls, fields: Fields, dim: int) -> "Product":
        triangle = fields.floats("triangle", dim * (dim + 1) // 2, -1e250, 1e250)
        flags = fields.take("boosted", bytes)
        if len(flags) not in (0, dim) or flags.strip(b"\0\1"):
            raise damaged("boosted is not a flag for each column")
        product = cls(dim, triangle, np.frombuffer(flags, bool) if flags else None)
        lower, diagonal = _layout(dim)
        roots = np.sqrt(np.abs(triangle[diagonal]))
        most = (1.01 * roots[:, None] * roots)[lower]
        if np.count_nonzero(triangle[diagonal] < 0) or np.count_nonzero(np.abs(triangle) > most):
            raise damaged("triangle is not that of a product")
        return product

    def _roots(self) -> Floats:
        return np.sqrt(self.triangle[_layout(self.dim)[1]])

    def _powers(self) -> NDArray[np.int_]:
        return np.zeros(self.dim, int) if self.boosted is None else BOOST * self.boosted

    def _square(self) -> Floats:
        square, lower = np.empty((self.dim, self.dim)), _layout(self.dim)[0]
        square[lower] = square.T[lower] = self.triangle
        return square

    def _boosting(self, columns: _Flags) -> "Product":
        change = BOOST * columns - self._powers()
        powers = (change[:, None] + change)[_layout(self.dim)[0]]
        return Product(self.dim, np.ldexp(self.triangle, powers), columns)


NO_PRODUCT = Product(0, NO_VALUES)


@lru_cache(maxsize=8)
def _layout(dim: int) -> tuple[_Flags, Indices]:
    """Where the triangle lies in the square, and where the diagonal lies in the triangle."""
    return np.tri(dim, dtype=bool), np.cumsum(np.arange(1, dim + 1)) - 1
