"""Centring a stream without ever subtracting two large sums.

Each group of n rows is replaced by n - 1 rows with the same scatter matrix, and groups are joined
by one row each for the distance between their means. A mean is kept as a pair of vectors whose
sum has twice the precision, so that round-off follows the data's spread and not its offset.

Each function also returns a bound on its round-off, called `slip` here and in the saved bytes: the
result is exact for rows that differ from the real ones by at most that Frobenius norm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import EPSILON, Floats, column_sums, norm


class Group(NamedTuple):
    """The number of rows in a group, and their mean as `mean + residue`."""

    rows: int
    mean: Floats
    residue: Floats


def centre(chunk: Floats) -> tuple[Group, Floats, float]:
    """The chunk's group, n - 1 rows with its scatter matrix, and the slip."""
    n = len(chunk)
    if n == 1:
        return Group(1, chunk[0].copy(), np.zeros(chunk.shape[1])), chunk[:0], 0.0
    spread = chunk[1:] - chunk[0]
    total = column_sums(spread)
    slip = 2 * (n + 8) * EPSILON * norm(spread)
    # A Householder reflection that sends the all-ones direction to the dropped first row.
    spread -= total / (n + math.sqrt(n))
    return Group(n, *_two_sum(chunk[0], total / n)), spread, slip


def join(groups: Sequence[Group]) -> tuple[Group, Floats, float]:
    """The union of the groups, rows that hold the scatter between them, and the slip."""
    # An update joins only one or two groups, for which the general code is slow.
    if len(groups) == 1:
        return groups[0], np.empty((0, len(groups[0].mean))), 0.0
    if len(groups) == 2:
        return _join_pair(*groups)
    origin = max(groups, key=lambda group: group.rows).mean
    counts = np.array([[float(group.rows)] for group in groups])
    residues = np.array([group.residue for group in groups])
    offsets = (np.array([group.mean for group in groups]) - origin) + residues
    so_far = np.cumsum(counts, axis=0)
    running = np.cumsum(counts * offsets, axis=0) / so_far
    between = np.sqrt(so_far[:-1] * counts[1:] / so_far[1:]) * (offsets[1:] - running[:-1])
    magnitude = norm(np.sqrt(counts) * (np.abs(offsets) + np.abs(residues)))
    union = Group(sum(group.rows for group in groups), *_two_sum(origin, running[-1]))
    return union, between, 4 * (len(groups) + 8) * EPSILON * magnitude


def _join_pair(first: Group, second: Group) -> tuple[Group, Floats, float]:
    large, small = (first, second) if first.rows >= second.rows else (second, first)
    rows = large.rows + small.rows
    offset = (small.mean - large.mean) + small.residue
    gap = offset - large.residue
    between = math.sqrt(large.rows * small.rows / rows) * gap[None]
    union = Group(rows, *_two_sum(large.mean, large.residue + gap * (small.rows / rows)))
    # By the triangle inequality, this is at least the value that `join` computes.
    magnitude = math.hypot(
        math.sqrt(large.rows) * 2 * norm(large.residue),
        math.sqrt(small.rows) * (norm(offset) + norm(small.residue)),
    )
    return union, between, 4 * (2 + 8) * EPSILON * magnitude


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """a + b rounded, and exactly what the rounding lost (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
