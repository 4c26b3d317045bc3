"""One step of Frequent Directions: a stack of rows in, at most `size` rows out.

The stack S is never decomposed itself. Its squared singular values, the weights, are the
eigenvalues of both SSᵀ and SᵀS, and one symmetric product and a small eigenproblem cost far less
than an SVD. Squaring costs digits, so every step reports an allowance for round-off.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import BOOST, EPSILON, FAINT, TINY, Floats
from sketchpipe.operators._shared.solvers import subset_is_quicker, top_eigenpairs

Rule = Callable[[Floats, float, float], Floats]
"""Given the kept weights, δ and the sum of the dropped weights, how much to take from each."""

# The largest SᵀS worth choosing, and the most values in a stack for SSᵀ: 32 MiB of each.
_MAX_ORDER = 2048
_MAX_STACK_VALUES = 2**22


class Step(NamedTuple):
    rows: Floats
    error: float
    """δ and the allowance for round-off."""
    root_delta: float


def shrink(pieces: list[Floats], size: int, rule: Rule) -> Step:
    """The new rows and the step's error, by way of the smaller product."""
    if sum(map(len, pieces)) >= pieces[0].shape[1]:
        return shrink_tall(pieces, size, rule)
    stack = np.concatenate(pieces)
    gram, boost = square(stack)
    weights, kept, vectors, *loss = _reweigh(gram, stack.shape[1], boost, size, rule)
    # Each new row is a unit mix of the old ones, scaled down: a weak weight's error cannot grow.
    return Step((vectors * np.sqrt(kept / weights)[:, None]) @ stack, *loss)


def shrink_tall(pieces: Iterable[Floats], size: int, rule: Rule) -> Step:
    """The same by way of SᵀS."""
    products = Products()
    for piece in pieces:
        products.add(piece)
    return products.shrink(size, rule)


class Products:
    """SᵀS, summed piece by piece so that S is never held."""

    def __init__(self) -> None:
        self._sums: dict[int, Floats] = {}
        self._longest = self._additions = 0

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
        _, kept, vectors, *loss = _reweigh(
            total, self._longest + self._additions, boost, size, rule
        )
        return Step(
            np.multiply(vectors, np.ldexp(np.sqrt(kept), -boost)[:, None], order="C"), *loss
        )


def square(matrix: Floats) -> tuple[Floats, int]:
    """MMᵀ, and the power of two by which M was first scaled. NumPy calls syrk for it."""
    product = matrix @ matrix.T
    if product.trace() >= FAINT:
        return product, 0
    boosted = np.ldexp(matrix, BOOST)
    return boosted @ boosted.T, BOOST


def _reweigh(
    product: Floats, terms: int, boost: int, size: int, rule: Rule
) -> tuple[Floats, Floats, Floats, float, float]:
    """The surviving directions' old weights, new weights and vectors, the step's error and √δ.

    `terms` is the length of the longest sum behind an entry of `product`.
    """
    total = float(product.trace())
    if not total:
        return np.empty(0), np.empty(0), product[:0], 0.0, 0.0
    weights, vectors = top_eigenpairs(product, size + 1)
    delta = float(weights[size]) if len(weights) > size else 0.0
    kept = weights = weights[:size]
    if delta:
        kept = weights - rule(weights, delta, max(delta, total - float(weights.sum())))
    work = terms + len(product)
    alive = kept > 4 * math.sqrt(work) * EPSILON * weights[0]
    # The product is off by at most terms * ε * total, and LAPACK by a small multiple of
    # order * ε * total. The factor also covers multiplying back and the weights just left out.
    allowance = 16 * (work + 8) * EPSILON * total
    error = math.ldexp(delta + allowance, -2 * boost) + TINY
    root_delta = math.ldexp(math.sqrt(delta), -boost)
    return weights[alive], kept[alive], vectors[: len(weights)][alive], error, root_delta


def quickest_block(size: int, dim: int, count: int) -> int | None:
    """The new rows a step that add `count` rows soonest; None for all in one `shrink_tall`."""
    block, step_us = _quickest_wide_step(size, dim)
    if size + block >= dim:
        return None
    steps = max(1, round(count / block))
    tall_us = _product_us(dim, count + size) + _eigen_us(dim, size + 1)
    if dim <= _MAX_ORDER and tall_us < steps * step_us:
        return None
    return -(-count // steps)


@lru_cache(maxsize=256)
def _quickest_wide_step(size: int, dim: int) -> tuple[int, float]:
    def step_us(block: int) -> float:
        order = size + block
        back_us = 2 * size * order * dim / _FLOPS_PER_US
        return 40 + _product_us(order, dim) + _eigen_us(order, size + 1) + back_us

    most = max(size, _MAX_STACK_VALUES // dim - size)
    blocks = {min(most, max(size, 16) * halves // 2) for halves in (2, 3, 4, 6, 8)}
    block = min(sorted(blocks), key=lambda block: step_us(block) / block)
    return block, step_us(block)


# Microseconds on one core with OpenBLAS. Only their ratios matter, and only to speed: they are
# constants, not timings, so that the same input always takes the same steps.
_FLOPS_PER_US = 35_000


def _product_us(order: int, terms: int) -> float:
    return order * terms * (order + 30) / _FLOPS_PER_US


def _eigen_us(order: int, wanted: int) -> float:
    if subset_is_quicker(order, wanted):
        return 0.5 * order * wanted + 8e-5 * order**3
    return 0.12 * order**2 + 1e-4 * order**3
