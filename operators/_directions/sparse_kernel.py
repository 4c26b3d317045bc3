"""Compressing sparse rows A to a few dense rows P, and verifying the result.

Simultaneous iteration finds orthonormal columns Z near A's strongest left singular vectors, and
P = ZᵀA. Whatever Z is, the loss E = AᵀA − PᵀP is positive semidefinite and its trace is known.
Only its norm is left to chance, and the verifier bounds that.
"""

import math
from typing import Any

import numpy as np

from sketchpipe.operators._shared.numeric import EPSILON, TINY, Floats, sum_of_squares
from sketchpipe.operators._shared.solvers import top_eigenpairs

ALPHA = 6 / 41
"""The share of the size that the theorem of Ghashami, Liberty and Phillips promises."""
FAILURE_PROBABILITY = 1e-9
"""The chance that any verification of a sketch is wrong. 2⁶³ rows cause at most 2⁶⁵ of them."""
OVERSAMPLING = 8

# The rounds of iteration in each attempt.
_ATTEMPTS = (2, 6, 18)
# One probe misleads with probability at most 2⁻¹², so a verification with at most 2⁻⁹⁶.
_PROBES = 8
_PROBE_BITS = 12


def compress(rows: Any, size: int, rng: np.random.Generator) -> tuple[Floats, float] | None:
    """P and a bound on ‖E‖₂, or None if no attempt was good enough for the guarantee."""
    from scipy.sparse import csr_array

    # Work on the columns in use only, and on values near 1, whose powers stay in range.
    in_use = np.zeros(rows.shape[1], bool)
    in_use[rows.indices] = True
    renumbered = (np.cumsum(in_use) - 1).astype(rows.indices.dtype)[rows.indices]
    exponent = math.frexp(float(np.abs(rows.data).max()))[1]
    shape = rows.shape[0], int(in_use.sum())
    scaled = csr_array((np.ldexp(rows.data, -exponent), renumbered, rows.indptr), shape=shape)
    total = sum_of_squares(scaled.data)
    allowance = 16 * (sum(shape) + size + 8) * EPSILON * total
    for rounds in _ATTEMPTS:
        basis = _iterate(scaled, min(size + OVERSAMPLING, *shape), rounds, rng)
        kept = (scaled.T @ basis).T
        lost = max(0.0, total - sum_of_squares(kept))
        error = lost if lost <= allowance else min(lost, _verified_norm(scaled, basis, rng))
        # The dense step that follows has at least this δ, and loses size + 1 times its δ.
        weights = top_eigenpairs(kept @ kept.T, size + 1)[0]
        delta = float(weights[size]) if len(weights) > size else 0.0
        if ALPHA * size * (error + delta - allowance) <= lost + (size + 1) * delta:
            dense = np.zeros((len(kept), rows.shape[1]))
            dense[:, in_use] = np.ldexp(kept, exponent, out=kept)
            return dense, math.ldexp(error + allowance, 2 * exponent) + TINY
    return None


def _iterate(rows: Any, width: int, rounds: int, rng: np.random.Generator) -> Floats:
    """Find Z. The block is orthonormalised on the shorter side of the matrix, which is cheaper."""
    tall = rows.shape[0] > rows.shape[1]
    wide = rows.T if tall else rows
    block = rng.standard_normal((wide.shape[0], width))
    for _ in range(rounds):
        block = _orthonormal(wide @ (wide.T @ block))
    return _orthonormal(rows @ block) if tall else block


def _orthonormal(block: Floats) -> Floats:
    from scipy.linalg import qr

    return np.ascontiguousarray(qr(block, mode="economic", check_finite=False)[0])


def _verified_norm(rows: Any, basis: Floats, rng: np.random.Generator) -> float:
    """A bound on ‖E‖₂ by power iteration, which is at most twice too large.

    A random unit x in d dimensions has less than t along E's strongest direction with probability
    below t√d. Otherwise ‖Eᵏx‖ ≥ t‖E‖ᵏ, and k = log₂(1/t) steps give ‖E‖ ≤ 2‖Eᵏx‖^(1/k).
    """
    dim = rows.shape[1]
    steps = math.ceil(_PROBE_BITS + math.log2(dim) / 2)
    probes = rng.standard_normal((dim, _PROBES))
    probes /= np.linalg.norm(probes, axis=0)
    transposed, log_growth = rows.T, np.zeros(_PROBES)
    for _ in range(steps):
        images = rows @ probes
        probes = transposed @ (images - basis @ (basis.T @ images))
        growth = np.maximum(np.sqrt(np.einsum("ij,ij->j", probes, probes)), TINY)
        probes /= growth
        log_growth += np.log(growth)
    return 2 * math.exp(log_growth.max() / steps)
