"""Tail probabilities for the tests of drift."""

import math

import numpy as np

from sketchpipe.operators._shared.numeric import Floats


def normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def chance_of_positive(weights: Floats, degrees: Floats) -> float:
    """The chance that Σ weights · χ²(degrees) is above 0, by the saddlepoint (Kuonen, 1999).

    Unlike a match of moments, it stays close far out in the tail.
    """
    weights, degrees = weights[degrees > 0], degrees[degrees > 0]
    most, least = float(weights.max()), float(weights.min())
    if least >= -1e-30 * most:
        return 1.0
    if most <= -1e-30 * least:
        return 0.0
    weights = weights / most
    left = most / least
    low, at, high = left, 0.0, 1.0
    for _ in range(100):
        tilted = weights / (1 - at * weights)
        slope, curve = float(degrees @ tilted), float(degrees @ (tilted * tilted))
        if slope * slope < 1e-10 * curve:
            break
        low, high = (low, at) if slope > 0 else (at, high)
        # Newton's step on the slope times its two poles' factors, which is nearly straight.
        change = curve + slope * (1 / (at - left) - 1 / (1 - at))
        after = at - slope / change if change > 0 else high
        after = after if low < after < high else (low + high) / 2
        if not left * (1 - 1e-14) < after < 1 - 1e-14:
            break
        at = after
    root = math.copysign(math.sqrt(max(0.0, float(degrees @ np.log1p(-at * weights)))), at)
    if abs(root) < 0.01:  # The correction below is 0 over 0 here, and this is its limit.
        return normal_tail(math.sqrt(2) / 3 * float(degrees @ tilted**3) / curve**1.5)
    return normal_tail(root + math.log(at * math.sqrt(curve / 2) / root) / root)


def ratio_tails(ratios: Floats, above: Floats, below: Floats) -> Floats:
    """The two-sided p-values of ratios of variances with these degrees of freedom."""
    from scipy.special import fdtr, fdtrc

    tails: Floats = 2 * np.minimum(fdtr(above, below, ratios), fdtrc(above, below, ratios))
    return tails
