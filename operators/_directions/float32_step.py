"""A step whose product SᵀS is taken in float32, which is twice as fast.

The computed product P is within some η of the true one, G. If P − ηI is positive definite, then
0 ≤ P − ηI ≤ G ≤ P + ηI, and an ordinary step is taken on P − ηI. Going from G to that matrix loses
between 0 and 2η in any direction and at least (dim − 1)η in all, which is just what the proofs ask
of a step with δ = 2η. docs/sketches.md derives η.

Rows of low rank, or with one very strong direction, fail the test. The caller then uses float64.
"""

from collections.abc import Iterable

import numpy as np

from sketchpipe.operators._directions.kernel import Rule, Step, shrink_product
from sketchpipe.operators._shared.numeric import Floats
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators._shared.solvers import is_positive_definite

_ROUND_OFF = 2.0**-24
# η grows with the length of a sum in float32, so pieces are short and are added up in float64.
_PIECE_ROWS = 512
# With a piece's weight in this range nothing overflows, and what underflows is far below η.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-20, 1e30
# Unsuitable rows are noticed after this many times `dim` of them, so little work is wasted.
_TRIAL_LENGTH = 3
# Below this the product is not the main cost.
_LEAST_DIM = 128


def suits_float32(batch: Rows, size: int) -> bool:
    """Whether to try. Only rows that came as float32 are given float32's accuracy."""
    return (
        batch.values.dtype == np.float32
        # The proof needs (dim − 1)η ≥ (size + 1) · 2η.
        and batch.dim >= max(_LEAST_DIM, 2 * size + 3)
        and batch.count >= 4 * _TRIAL_LENGTH * batch.dim
    )


def shrink_in_float32(
    held: Floats, chunks: Iterable[Floats], dim: int, size: int, rule: Rule
) -> Step | None:
    """The step on a sketch's `held` rows and the chunks; None if it needs float64."""
    from scipy.linalg.blas import ssyrk

    # Only the upper triangle is computed, and only it is read.
    product = np.zeros((dim, dim))
    scratch = np.zeros((dim, dim), np.float32, order="F")
    eta, rows, additions, on_trial = 0.0, 0, 0, True
    for chunk in chunks:
        for start in range(0, len(chunk), _PIECE_ROWS):
            with np.errstate(over="ignore", under="ignore"):
                piece = chunk[start : start + _PIECE_ROWS].astype(np.float32)
            part = ssyrk(1.0, piece.T, c=scratch, lower=1, overwrite_c=1).T
            weight = float(part.trace(dtype=np.float64))
            if _LEAST_WEIGHT <= weight <= _MOST_WEIGHT:
                product += part
                eta += (len(piece) + 4) * _ROUND_OFF * weight
            elif chunk[start : start + _PIECE_ROWS].any():
                return None
            additions += 1
        rows += len(chunk)
        if on_trial and rows >= _TRIAL_LENGTH * dim:
            on_trial = False
            if not is_positive_definite(_lowered(product, eta)):
                return None
    if len(held):
        product += held.T @ held
    product = _lowered(product, eta)
    if not is_positive_definite(product):
        return None
    step = shrink_product(product, len(held) + additions + 2, 0, size, rule)
    if step.root_delta**2 < 4 * eta:  # The allowance would be much of the bound.
        return None
    return step._replace(error=step.error + 2 * eta)


def _lowered(product: Floats, amount: float) -> Floats:
    lowered = product.copy()
    lowered.flat[:: len(product) + 1] -= amount
    return lowered
