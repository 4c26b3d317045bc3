"""How many directions count as usual, when the user does not say."""

import numpy as np

from sketchpipe.operators._shared.numeric import Floats, norm

FIXED_RANK = 10
MAX_SUITED_RANK = 32
# Weights below this share of the mean weight of a column count as equal, so that the gap to a
# weight of 0 is not infinite.
_FLOOR = 1e-2


def suited_rank(singular_values: Floats, components: Floats, variance_ratios: Floats) -> int:
    """The rank at the widest gap in a spectrum, of those that explain half of the variance.

    The gap is the ratio of two neighbouring weights (Ahn and Horenstein, 2013). At least one
    direction in which rows vary is left out, or every distance would be 0.
    """
    if not len(singular_values):
        return 0
    lengths = np.linalg.norm(
        components * (singular_values / norm(singular_values))[:, None], axis=0
    )
    varying = int(np.count_nonzero(lengths > 1e-12))
    # What the spectrum leaves unexplained lies in the directions that it does not list.
    unlisted = max(0.0, 1 - variance_ratios.sum()) / max(1, varying - len(variance_ratios))
    is_whole = unlisted < _FLOOR / varying
    weights = np.append(variance_ratios, unlisted) if is_whole else variance_ratios
    most = min(MAX_SUITED_RANK, components.shape[1] - 1, max(1, min(len(weights), varying) - 1))
    least = int(np.searchsorted(np.cumsum(weights), 0.5)) + 1
    if least >= most:
        return most
    weights = weights[least - 1 : most + 1] + _FLOOR / varying
    return least + int(np.argmax(weights[:-1] / weights[1:]))


def default_rank(singular_values: Floats, components: Floats, variance_ratios: Floats) -> int:
    """For scores that are compared with a fixed number, which needs a fixed rank if one fits."""
    if components.shape[1] > FIXED_RANK:
        return min(FIXED_RANK, len(singular_values))
    return suited_rank(singular_values, components, variance_ratios)
