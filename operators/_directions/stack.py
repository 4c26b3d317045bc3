"""The rows of a step that is still open, in no more memory than their product takes."""

import numpy as np

from sketchpipe.operators._directions.kernel import Products, Rule, Step, shrink
from sketchpipe.operators._shared.numeric import Floats

_PIECE_OVERHEAD_BYTES = 130


class Stack:
    """Holds rows as they are until there are `dim` of them, and from then on their product."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.rows = 0
        self._pieces: list[Floats] = []
        self._held = 0
        self._products: Products | None = None

    @property
    def nbytes(self) -> int:
        held = 8 * self._held * self.dim + _PIECE_OVERHEAD_BYTES * len(self._pieces)
        return held + (self._products.nbytes if self._products else 0)

    def add(self, piece: Floats) -> None:
        """Add rows. The caller's array is not changed, and no reference to it is kept."""
        if not len(piece):
            return
        self.rows += len(piece)
        self._held += len(piece)
        # Each addition reads and writes the whole product, so rows are gathered first.
        if self._held >= (self.dim // 2 if self._products else self.dim):
            self._pieces.append(piece)
            self._multiply()
        else:
            self._pieces.append(piece.copy())

    def shrink(self, size: int, rule: Rule) -> Step:
        """The step on all rows so far. There must be some, and more may follow."""
        if self._products is None:
            return shrink(self._pieces, size, rule)
        return self._multiply().shrink(size, rule)

    def _multiply(self) -> Products:
        self._products = self._products or Products()
        if pieces := self._pieces:
            self._products.add(pieces[0] if len(pieces) == 1 else np.concatenate(pieces))
        self._pieces, self._held = [], 0
        return self._products
