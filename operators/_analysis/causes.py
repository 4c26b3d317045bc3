"""Which columns make a row unusual."""

from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import Floats

_MOST_CAUSES = 3
# A column that lies within the subspace but for this much cannot move a row away from it.
_ROUND_OFF = 1e-9


class Cause(NamedTuple):
    """A column, its value, the value that was expected, and its share of the squared score."""

    index: int  # type: ignore[assignment]
    value: float
    expected: float
    share: float


def blame_distance(row: Floats, components: Floats) -> tuple[Floats, Floats]:
    """How far each column is from the value that best fits the others, and its share.

    The share is what that one correction takes off the squared distance. Unlike the largest entry
    of the residual, it is always largest for a lone faulty column (Alcala and Qin, 2009).
    """
    rest = row - (components @ row) @ components
    free = 1 - np.einsum("ij,ij->j", components, components)
    excess = np.divide(rest, free, out=np.zeros(len(row)), where=free > _ROUND_OFF)
    return excess, np.minimum(1.0, excess * rest / (rest @ rest or 1.0))


def blame_leverage(row: Floats, components: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The same for the leverage, if the components span all the columns that they touch.

    Otherwise many corrections would do. Then it is how far each column is from the centre, and
    its term of the leverage.
    """
    # Relative to the weakest direction, so that nothing overflows.
    whitening = components * (values[-1:] / values)[:, None]
    pull = (whitening @ row) @ whitening
    excess = row
    touched = np.einsum("ij,ij->j", components, components) > _ROUND_OFF
    if np.count_nonzero(touched) == len(components):
        stiffness = np.einsum("ij,ij->j", whitening, whitening)
        excess = np.divide(pull, stiffness, out=np.zeros(len(row)), where=touched & (stiffness > 0))
    return excess, np.minimum(1.0, excess * pull / (row @ pull or 1.0))


def chief(shares: Floats) -> list[int]:
    """The few columns whose shares are at least half of the largest, largest first."""
    near = np.flatnonzero((shares >= shares.max() / 2) & (shares > 0))
    return [int(n) for n in near[np.argsort(-shares[near], kind="stable")[:_MOST_CAUSES]]]
