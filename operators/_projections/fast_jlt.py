"""The fast Johnson–Lindenstrauss transform (Ailon and Chazelle, 2006), a block at a time."""

from functools import cache
from typing import Any

import numpy as np

from sketchpipe.operators._projections.projection import Projection, signs
from sketchpipe.operators._shared.numeric import Floats

# A Hadamard transform is done as products of this order, which BLAS does faster than butterflies.
_RADIX = 16


class FastJLT(Projection):
    """S = PHD: random signs, a Hadamard transform that spreads heavy rows, and a sparse sample.

    Each block of rows has its own S, so the stream's length need not be known.
    """

    algorithm = "fast-jlt"

    _takes_sparse = False  # The transform makes every row dense.

    def _draws_per_row(self) -> int:
        return 1

    def _project(self, rows: Any, sums: Floats, rng: np.random.Generator) -> None:
        from scipy.sparse import csr_array

        count, dim = rows.shape
        bits = (count - 1).bit_length()
        mixed = np.zeros((2**bits, dim))
        np.multiply(rows, signs(rng, (count, 1)), out=mixed[:count])
        # P has log₂ n entries a row. Its scale also makes up for H, whose entries are ±1.
        taps = max(1, bits)
        entries = self._size * taps
        sample = signs(rng, (entries,), entries**-0.5), rng.integers(2**bits, size=entries)
        starts = np.arange(self._size + 1) * taps
        sums += csr_array((*sample, starts), shape=(self._size, 2**bits)) @ _transformed(mixed)


def _transformed(rows: Floats) -> Floats:
    """H · rows, for a number of rows that is a power of two."""
    count, done = len(rows), 1
    while done < count:
        order = min(_RADIX, count // done)
        rows = _hadamard(order) @ rows.reshape(done, order, -1)
        done *= order
    return rows.reshape(count, -1)


@cache
def _hadamard(order: int) -> Floats:
    at = np.arange(order)
    return np.where(np.bitwise_count(at[:, None] & at) % 2, -1.0, 1.0)
