"""A step whose product SᵀS is taken in float32, which is twice as fast.

The computed product P is within some η of the true one, G. If P − ηI is positive definite, then
0 ≤ P − ηI ≤ G ≤ P + ηI, and an ordinary step is taken on P − ηI. Going from G to that matrix loses
between 0 and 2η in any direction and at least (dim − 1)η in all, which is just what the proofs ask
of a step with δ = 2η.

Rows of low rank, or with one very strong direction, fail the test. The caller then uses float64.

To derive η, let X be the batch after any centring, so that G = XᵀX, and let u = 2⁻²⁴.

1. X is rounded to float32, sums of at most 512 products are taken in float32, and at most 16 of
   those are added in float32. In any order of summation, each term passes through at most
   2 + 512 + 16 roundings, so |P − G| ≤ 531u · |X|ᵀ|X| entry by entry.
2. The norm and the trace of |X|ᵀ|X| are at most ‖X‖²_F. So η = 532u · trace P, about 3 · 10⁻⁵ of
   the batch's weight, bounds both ‖P − G‖₂ and |trace (P − G)|.
3. A Cholesky factorisation checks that M = BᵀB + P − ηI is positive definite, where B is the sketch
   so far. M is then the product of some real rows, and an ordinary step is taken on it.
4. Replacing BᵀB + G by M loses L = G − P + ηI. L is positive semidefinite, ‖L‖₂ ≤ 2η, and
   trace L ≥ (dim − 1)η ≥ c · 2η. Those are the three facts that the proof needs of a step.

So 2η is added to the bound. The step's own δ is lower by η, so the bound ends up about η higher
than in float64, and each kept weight η lower. If δ is below 4η, float64 is used after all.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._directions.kernel import Rule, Step, shrink_product
from sketchpipe.operators._shared.numeric import Floats
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators._shared.solvers import is_positive_definite

_ROUND_OFF = 2.0**-24
# η grows with the length of a sum in float32. So a product covers at most _PIECE_ROWS rows, and at
# most _GROUP_PIECES products are summed before the sum moves to float64.
_PIECE_ROWS = 512
_GROUP_PIECES = 16
# η counts each piece as at least _MIN_WEIGHT, which covers anything lost to underflow. Up to
# _MAX_WEIGHT, nothing overflows.
_MIN_WEIGHT, _MAX_WEIGHT = 1e-20, 1e30
# Unsuitable rows are noticed after this many times `dim` of them, so little work is wasted.
_TRIAL_LENGTH = 3
# Below this the product is not the main cost.
_MIN_DIM = 128


def suits_float32(batch: Rows, size: int) -> bool:
    """Whether to try a float32 step. Rows that came as float64 keep their full accuracy."""
    return (
        not batch.sparse
        and batch.values.dtype == np.float32
        # The proof needs (dim − 1)η ≥ (size + 1) · 2η.
        and batch.dim >= max(_MIN_DIM, 2 * size + 3)
        and batch.count >= 4 * _TRIAL_LENGTH * batch.dim
    )


def shrink_in_float32(
    held: Floats, chunks: Iterable[NDArray[Any]], dim: int, size: int, rule: Rule
) -> Step | None:
    """The step on a sketch's `held` rows and the chunks; None if it needs float64."""
    from scipy.linalg.blas import ssyrk

    # Only the upper triangle is computed, and only it is read.
    product = np.zeros((dim, dim))
    recent = np.zeros((dim, dim), np.float32)
    scratch = np.zeros((dim, dim), np.float32, order="F")
    trial_pieces = min(math.ceil(_TRIAL_LENGTH * dim / _PIECE_ROWS), _GROUP_PIECES)
    eta, done = 0.0, 0
    for done, piece in enumerate(_pieces(chunks, dim), 1):
        part = ssyrk(1.0, piece.T, c=scratch, lower=1, overwrite_c=1).T
        weight = float(part.trace(dtype=np.float64))
        if not weight <= _MAX_WEIGHT:  # Or NaN, which the caller will find and name.
            return None
        recent += part
        eta += (len(piece) + _GROUP_PIECES + 4) * _ROUND_OFF * max(weight, _MIN_WEIGHT)
        # This early test only saves work, so float32 is accurate enough for it.
        if done == trial_pieces and not is_positive_definite(
            _subtract_diagonal(recent.copy(), eta)
        ):
            return None
        if done % _GROUP_PIECES == 0:
            product += recent
            recent.fill(0)
    product += recent
    if len(held):
        product += held.T @ held
    if not is_positive_definite(_subtract_diagonal(product, eta)):
        return None
    step = shrink_product(product, len(held) + done + 2, 0, size, rule)
    if step.root_delta**2 < 4 * eta:  # The allowance would be much of the bound.
        return None
    return step._replace(
        error=step.error + 2 * eta, root_delta=math.sqrt(step.root_delta**2 + 2 * eta)
    )


def _pieces(chunks: Iterable[NDArray[Any]], dim: int) -> Iterator[NDArray[np.float32]]:
    """The rows in float32. A piece may be overwritten by the next."""
    piece, filled = np.empty((_PIECE_ROWS, dim), np.float32), 0
    for chunk in chunks:
        while len(chunk):
            if filled == _PIECE_ROWS:
                yield piece
                filled = 0
            if not filled and len(chunk) > _PIECE_ROWS and chunk.dtype == np.float32:
                yield np.ascontiguousarray(chunk[:_PIECE_ROWS])
                chunk = chunk[_PIECE_ROWS:]
                continue
            taken = min(len(chunk), _PIECE_ROWS - filled)
            with np.errstate(over="ignore", under="ignore"):  # The caller checks the weight.
                piece[filled : filled + taken] = chunk[:taken]
            chunk, filled = chunk[taken:], filled + taken
    yield piece[:filled]


def _subtract_diagonal(product: NDArray[Any], amount: float) -> NDArray[Any]:
    """Subtract amount · I in place."""
    product.flat[:: len(product) + 1] -= amount
    return product
