"""Centring a stream without ever subtracting two large sums.

Each group of n rows is replaced by n - 1 rows with the same scatter matrix, and groups are joined
by one row each for the distance between their means. A mean is kept as a pair of vectors whose
sum has twice the precision, so that round-off follows the data's spread and not its offset.

Each function also reports its `slip`: its result is exact for rows that differ from the real ones
by at most that Frobenius norm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import EPSILON, Floats, norm


class Group(NamedTuple):
    """Some rows' number, and their mean as `mean + residue`."""

    rows: int
    mean: Floats
    residue: Floats


def centre(chunk: Floats) -> tuple[Group, Floats, float]:
    """The chunk's group, n - 1 rows with its scatter matrix, and the slip."""
    n = len(chunk)
    spread = chunk[1:] - chunk[0]
    total = np.ones(n - 1) @ spread
    slip = 2 * (n + 8) * EPSILON * norm(spread)
    # A Householder reflection that sends the all-ones direction to the dropped first row.
    spread -= total / (n + math.sqrt(n))
    return Group(n, *_two_sum(chunk[0], total / n)), spread, slip


def join(groups: Sequence[Group]) -> tuple[Group, Floats, float]:
    """The union of the groups, rows that hold the scatter between them, and the slip."""
    origin = max(groups, key=lambda group: group.rows).mean
    counts = np.array([[float(group.rows)] for group in groups])
    residues = np.array([group.residue for group in groups])
    offsets = (np.array([group.mean for group in groups]) - origin) + residues
    so_far = np.cumsum(counts, axis=0)
    running = np.cumsum(counts * offsets, axis=0) / so_far
    between = np.sqrt(so_far[:-1] * counts[1:] / so_far[1:]) * (offsets[1:] - running[:-1])
    reach = norm(np.sqrt(counts) * (np.abs(offsets) + np.abs(residues)))
    union = Group(sum(group.rows for group in groups), *_two_sum(origin, running[-1]))
    return union, between, 4 * (len(groups) + 8) * EPSILON * reach


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """a + b rounded, and exactly what the rounding lost (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
