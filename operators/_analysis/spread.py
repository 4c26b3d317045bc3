"""Tests of whether the rows of one side lie further from their mean than the other's."""

import math

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._analysis.kurtosis import USUAL_KURTOSIS
from sketchpipe.operators._analysis.scatter import Scatter
from sketchpipe.operators._analysis.tails import ratio_tails
from sketchpipe.operators._analysis.verdict import Aspect
from sketchpipe.operators._shared.numeric import EPSILON, Floats, sum_of_squares

# The variance allowed in a row's squared distance from the mean, over its squared expectation.
_LENGTH_VARIANCE = 1.25
# A few rounded readings can be equal by chance, so no ratio of variances counts for more.
_LARGEST_RATIO = 100.0


def spread_test(old: Scatter, new: Scatter, shares: Floats, kurtosis: Floats) -> Aspect:
    """Of the whole scatter, given each column's share of it and kurtosis."""
    usual, skewed = _allowance(old, new), float(np.square(shares) @ (kurtosis - 1))
    found = _compare(old, new, max(usual, skewed))
    if skewed <= usual:
        return found
    # A few large values may explain the skewed columns, so the others get a test of their own.
    others = kurtosis <= USUAL_KURTOSIS
    (old_least, old_most), (new_least, new_most) = _part(old, others), _part(new, others)
    for was, now, sign in ((old_most, new_least, 1), (old_least, new_most, -1)):
        if sign * (now.norm / math.sqrt(now.freedom) - was.norm / math.sqrt(was.freedom)) > 0:
            found = min(found, _compare(was, now, _allowance(was, now)), key=lambda a: a.p_value)
    return found._replace(p_value=2 * found.p_value)


def _part(side: Scatter, columns: NDArray[np.bool_]) -> list[Scatter]:
    """The scatter of some columns: with none of what the sketch has lost, and with all of it."""
    rows = side.rows[:, columns]
    held, lost = sum_of_squares(rows), max(0.0, 1 - sum_of_squares(side.rows))
    # Less than this may be round-off.
    shares = held if held > 1e6 * EPSILON else 0.0, held + lost + 1e6 * EPSILON
    return [
        Scatter(side.freedom, side.norm * root, rows / (root or 1.0), side.under / (root or 1) ** 2)
        for root in map(math.sqrt, shares)
    ]


def _compare(old: Scatter, new: Scatter, allowance: float) -> Aspect:
    unit = math.hypot(old.norm, new.norm) or 1.0
    was, now = (np.array([(side.norm / unit) ** 2 / side.freedom]) for side in (old, new))
    return variance_test(was, now, old.freedom, new.freedom, np.array([allowance]))


def _allowance(old: Scatter, new: Scatter) -> float:
    """The fewer directions share the scatter, the more a row's length varies."""
    unit = math.hypot(old.norm, new.norm) or 1.0
    focus = sum((side.norm / unit) ** 2 * _focus(side) for side in (old, new))
    return max(_LENGTH_VARIANCE, (USUAL_KURTOSIS - 1) * focus)


def _focus(side: Scatter) -> float:
    """The sum of the squared shares of the principal directions, less what chance adds to it."""
    rows = side.rows
    product = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    missing = max(0.0, 1 - float(product.trace()))
    squares = float(np.vdot(product, product)) + missing * min(missing, side.under)
    return (squares - 1 / side.freedom) / (1 - 1 / side.freedom)


def variance_test(was: Floats, now: Floats, before: int, after: int, allowance: Floats) -> Aspect:
    """The F-test of the pair that differs most surely, with fewer degrees of freedom (Box)."""
    floor = np.maximum(was, now) * EPSILON + EPSILON**8
    ratios = np.maximum(now, floor) / np.maximum(was, floor)
    tested = np.clip(ratios, 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    p_values = ratio_tails(tested, 2 * after / allowance, 2 * before / allowance)
    logs = np.log(ratios) / 2
    noise = np.sqrt(allowance * (1 / before + 1 / after)) / 2
    most = (np.abs(logs) / noise).argmax()
    return Aspect(float(p_values.min()) * len(ratios), float(logs[most]), float(noise[most]))
