"""Decompositions that try a second LAPACK driver when the first fails.

SciPy takes longer to import than all the rest, so it is imported only where it is used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.numeric import Floats

Pairs = tuple[Floats, Floats]


def subset_is_quicker(order: int, wanted: int) -> bool:
    return order >= 192 and 6 * wanted <= order


def top_eigenpairs(symmetric: Floats, wanted: int) -> Pairs:
    """The largest eigenvalues, falling and never negative, and their vectors as rows.

    Only the upper triangle is read.
    """
    wanted = min(wanted, len(symmetric))
    first = _eigh_all
    if subset_is_quicker(len(symmetric), wanted):
        first = _eigh_subset
    elif len(symmetric) >= max(64, 3 * wanted // 2):
        first = _eigh_top
    values, vectors = _first_success(
        wanted, lambda: first(symmetric, wanted), lambda: _eigh_by_qr(symmetric)
    )
    return np.maximum(values[::-1][:wanted], 0.0), vectors.T[::-1][:wanted]


def top_eigenpairs_of_product(rows: Any, wanted: int) -> Pairs:
    """Like `top_eigenpairs` for RᵀR, where R is sparse and the product too large to form."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    order, transposed = rows.shape[1], rows.T
    product = LinearOperator((order, order), lambda x: transposed @ (rows @ x), dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(order)
    try:
        values, vectors = eigsh(product, wanted, v0=start, tol=1e-10, maxiter=1000)
    except ArpackError:
        raise SketchError("ARPACK could not find the strongest directions of the rows") from None
    falling = np.argsort(-values)
    return np.maximum(values[falling], 0.0), vectors.T[falling]


def is_positive_definite(symmetric: NDArray[Any]) -> bool:
    """True up to round-off of order · ε · trace. Only the upper triangle is read."""
    from scipy.linalg import lapack

    cholesky = lapack.spotrf if symmetric.dtype == np.float32 else lapack.dpotrf
    return not cholesky(symmetric.T, lower=1, clean=0)[1]


def singular_pairs(matrix: Floats) -> Pairs:
    """The singular values, falling, and the right singular vectors as rows."""
    return _first_success(1, lambda: _svd(matrix), lambda: _svd_by_qr(matrix))


def graded_singular_pairs(matrix: Floats, scales: Floats) -> Pairs:
    """Like `singular_pairs` for a matrix of full row rank, with its columns times `scales`.

    The usual drivers err by ε times the largest value. One-sided Jacobi is slower, but keeps the
    small values' digits however the scales differ (Demmel and Veselić, 1992).
    """
    most = float(scales.max())
    scaled = matrix * (scales / most)
    if scales.min() > 1e-5 * most:
        values, vectors = singular_pairs(scaled)
    else:
        values, vectors = _first_success(1, lambda: _svd_by_jacobi(scaled), lambda: _svd(scaled))
    values = values * most
    return values[values > 0], vectors[values > 0]


def complete_basis(vectors: Floats, wanted: int) -> Floats:
    """Orthonormal rows, followed by as many more as make `wanted`."""
    known, dim = vectors.shape
    if known >= wanted:
        return vectors
    # Householder's Q is orthonormal even where the columns that it was made from are 0.
    padded = np.concatenate([vectors, np.zeros((wanted - known, dim))])
    return np.concatenate([vectors, np.linalg.qr(padded.T)[0].T[known:]])


def _first_success(wanted: int, *drivers: Callable[[], Pairs]) -> Pairs:
    for driver in drivers:
        try:
            values, vectors = driver()
        except np.linalg.LinAlgError:
            continue
        # On tight clusters a driver can return too few values, or NaN, and report success.
        if len(values) >= wanted and _finite(values) and _finite(vectors):
            return values, vectors
    raise SketchError("no LAPACK driver could decompose the sketch")


def _finite(values: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def _eigh_all(symmetric: Floats, wanted: int) -> Pairs:
    return np.linalg.eigh(symmetric.T)


def _eigh_top(symmetric: Floats, wanted: int) -> Pairs:
    """What dsyevd does, but only the wanted vectors are turned back from the tridiagonal form."""
    from scipy.linalg import lapack

    order = len(symmetric)
    reflectors, diagonal, beside, scales, _ = lapack.dsytrd(symmetric.T, lower=1, lwork=8 * order)
    values, vectors, failed = lapack.dstevd(diagonal, beside)
    if failed:
        raise np.linalg.LinAlgError("dstevd did not converge")
    top = vectors[:, -wanted:]
    top[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, top[1:], 64 * wanted)[0]
    return values[-wanted:], top


def _eigh_subset(symmetric: Floats, wanted: int) -> Pairs:
    from scipy.linalg import eigh

    last = len(symmetric) - 1
    pairs: Pairs = eigh(symmetric.T, subset_by_index=(last + 1 - wanted, last), check_finite=False)
    return pairs


def _eigh_by_qr(symmetric: Floats) -> Pairs:
    from scipy.linalg import eigh

    pairs: Pairs = eigh(symmetric.T, driver="ev", check_finite=False)
    return pairs


def _svd(matrix: Floats) -> Pairs:
    return np.linalg.svd(matrix, full_matrices=False)[1:]


def _svd_by_jacobi(matrix: Floats) -> Pairs:
    from scipy.linalg import lapack

    # The driver wants a tall matrix. joba=2 allows for scaled rows; jobv=3 spares the other side.
    values, vectors, _, work, _, failed = lapack.dgejsv(matrix.T, joba=2, jobv=3, jobr=0, jobp=0)
    if failed:
        raise np.linalg.LinAlgError("dgejsv did not converge")
    return values * (work[0] / work[1]), vectors.T


def _svd_by_qr(matrix: Floats) -> Pairs:
    from scipy.linalg import svd

    pairs: Pairs = svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)[1:]
    return pairs
