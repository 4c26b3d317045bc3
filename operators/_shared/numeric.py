"""Floating-point facts and helpers that the sketches share."""

import math
import sys
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.checks import MAX_VALUE, SketchError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

EPSILON = sys.float_info.epsilon
TINY = sys.float_info.min

# Below a sum of squares of FAINT, values are multiplied by 2**BOOST before they are squared.
# That is exact, and keeps the squares of even the smallest float from underflowing.
FAINT = 1e-200
BOOST = 600

NO_VALUES: Floats = np.empty(0)
NO_ROWS: Floats = np.empty((0, 0))
_ONES = np.ones(1024)


def sum_of_squares(values: Floats) -> float:
    return float(np.vdot(values, values))


def norm(values: Floats, squares: float | None = None) -> float:
    """The Frobenius norm, right even where `squares`, the plain sum of squares, underflows."""
    if squares is None:
        squares = sum_of_squares(values)
    if squares >= FAINT:
        return math.sqrt(squares)
    if not values.size:
        return 0.0
    return math.ldexp(math.sqrt(sum_of_squares(np.ldexp(values, BOOST))), -BOOST)


def column_sums(rows: Floats) -> Floats:
    """By BLAS, which is several times as fast as `sum(axis=0)`."""
    count = len(rows)
    sums: Floats = (_ONES[:count] if count <= len(_ONES) else np.ones(count)).dot(rows)
    return sums


def row_norms(rows: Any) -> Floats:
    """The norm of each row of a dense or CSR array, right even where its squares underflow."""
    squares = _row_squares(rows)
    norms: Floats = np.sqrt(squares)
    if len(faint := np.flatnonzero(squares < FAINT)):
        norms[faint] = np.ldexp(np.sqrt(_row_squares(rows[faint] * 2.0**BOOST)), -BOOST)
    return norms


def _row_squares(rows: Any) -> Any:
    if isinstance(rows, np.ndarray):
        return np.einsum("ij,ij->i", rows, rows)
    return rows.power(2).sum(axis=1)


def refuse_masks(name: str, values: object) -> None:
    """NumPy would drop a mask, and use the values that it hides."""
    if (masks := sys.modules.get("numpy.ma")) is None or type(values) is np.ndarray:
        return
    parts = values if isinstance(values, list | tuple) else [values]
    if any(issubclass(kind, masks.MaskedArray) for kind in set(map(type, parts))) and any(
        map(masks.is_masked, parts)
    ):
        raise SketchError(f"some {name} are masked: fill those values, or leave them out")


def real_array(name: str, values: object) -> NDArray[Any]:
    """View `values` as an array that casts safely to float64. Text is never parsed."""
    refuse_masks(name, values)
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise SketchError(f"{name} must be numbers in lists of equal length") from None
    if array.dtype.kind in "fiub" and array.dtype.itemsize <= 8:
        return array
    # Integers beyond 64 bits and long doubles are numbers too, if they are small enough.
    for value in array.flat:
        if not isinstance(value, Real):
            raise SketchError(f"{name} must be real numbers, not {type(value).__name__}")
        if not value <= MAX_VALUE or value < -MAX_VALUE:  # NaN fails the first test.
            raise SketchError(f"{name} must be finite and at most {MAX_VALUE:g} in magnitude")
    return array.astype(np.float64) if array.size else np.empty(array.shape)
