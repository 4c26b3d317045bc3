"""One step of Frequent Directions: a stack of rows in, at most `size` rows out.

The stack S is never decomposed itself. Its squared singular values, the weights, are the
eigenvalues of both SSᵀ and SᵀS, and one symmetric product and a small eigenproblem cost far less
than an SVD. Squaring costs digits, so every step reports an allowance for round-off.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import BOOST, EPSILON, FAINT, TINY, Floats
from sketchpipe.operators._shared.solvers import top_eigenpairs

Rule = Callable[[Floats, float, float], Floats]
"""Given the kept weights, δ and the sum of the dropped weights, how much to take from each."""

# Up to this many values, one product of the joined pieces is faster than one for each piece.
FEW_VALUES = 2**13


class Step(NamedTuple):
    rows: Floats
    error: float
    """δ and the allowance for round-off."""
    root_delta: float


def shrink(pieces: list[Floats], size: int, rule: Rule) -> Step:
    """The new rows and the step's error, by way of the smaller product."""
    rows, dim = sum(map(len, pieces)), pieces[0].shape[1]
    if rows >= dim and rows * dim > FEW_VALUES:
        return shrink_tall(pieces, size, rule)
    stack = np.concatenate(pieces)
    if rows >= dim:
        product, boost = square(stack.T)
        return shrink_product(product, rows, boost, size, rule)
    gram, boost = square(stack)
    weights, kept, vectors, *loss = _reweigh(gram, dim, boost, size, rule)
    # Each new row is a unit-norm combination of the old rows, scaled down. So an error in a small
    # weight is not amplified.
    mixes = np.multiply(vectors, np.sqrt(kept / weights)[:, None], order="C")
    return Step(mixes @ stack, *loss)


def shrink_tall(pieces: Iterable[Floats], size: int, rule: Rule) -> Step:
    """Like `shrink`, but always by way of SᵀS."""
    products = Products()
    for piece in pieces:
        products.add(piece)
    return products.shrink(size, rule)


class Products:
    """SᵀS, summed piece by piece so that S is never held."""

    def __init__(self) -> None:
        self._sums: dict[int, Floats] = {}
        self._longest = self._additions = 0

    @property
    def nbytes(self) -> int:
        return sum(product.nbytes for product in self._sums.values())

    def add(self, piece: Floats) -> None:
        if not len(piece):
            return
        product, boost = square(piece.T)
        if boost in self._sums:
            self._sums[boost] += product
        else:
            self._sums[boost] = product
        self._longest = max(self._longest, len(piece))
        self._additions += 1

    def shrink(self, size: int, rule: Rule) -> Step:
        boost = min(self._sums)
        total = self._sums[boost]
        if len(self._sums) > 1:
            total = total + np.ldexp(self._sums[BOOST], -2 * BOOST)
        return shrink_product(total, self._longest + self._additions, boost, size, rule)


def shrink_product(product: Floats, terms: int, boost: int, size: int, rule: Rule) -> Step:
    """Like `shrink`, given the upper triangle of SᵀS, where S was scaled by 2**boost."""
    _, kept, vectors, error, root_delta = _reweigh(product, terms, boost, size, rule)
    lengths = np.ldexp(np.sqrt(kept), -boost) if boost else np.sqrt(kept)
    return Step(np.multiply(vectors, lengths[:, None], order="C"), error, root_delta)


def square(matrix: Floats) -> tuple[Floats, int]:
    """MMᵀ, and the power of two by which M was first scaled. NumPy calls syrk for it."""
    product = matrix @ matrix.T
    if _trace(product) >= FAINT:
        return product, 0
    boosted = np.ldexp(matrix, BOOST)
    return boosted @ boosted.T, BOOST


def _trace(product: Floats) -> float:
    # For a small matrix this takes a third of the time of NumPy's own.
    return float(sum(product.diagonal().tolist()))


def _reweigh(
    product: Floats, terms: int, boost: int, size: int, rule: Rule
) -> tuple[Floats, Floats, Floats, float, float]:
    """The surviving directions' old weights, new weights and vectors, the step's error and √δ.

    `terms` is the length of the longest sum behind an entry of `product`.
    """
    total = _trace(product)
    if not total:
        return np.empty(0), np.empty(0), product[:0], 0.0, 0.0
    weights, vectors = top_eigenpairs(product, size + 1)
    delta = float(weights[size]) if len(weights) > size else 0.0
    kept = weights = weights[:size]
    if delta:
        kept = weights - rule(weights, delta, max(delta, total - sum(weights.tolist())))
    work = terms + len(product)
    alive = kept > 4 * math.sqrt(work) * EPSILON * weights[0]
    # The product is off by at most terms * ε * total, and LAPACK by a small multiple of
    # order * ε * total. The factor also covers multiplying back and the weights just left out.
    allowance = 16 * (work + 8) * EPSILON * total
    error = math.ldexp(delta + allowance, -2 * boost) + TINY
    root_delta = math.ldexp(math.sqrt(delta), -boost)
    vectors = vectors[: len(weights)]
    if np.count_nonzero(alive) < len(alive):
        weights, kept, vectors = weights[alive], kept[alive], vectors[alive]
    return weights, kept, vectors, error, root_delta
