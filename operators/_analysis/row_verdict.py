"""Tests of whether two sets of rows differ in mean, spread or shape.

Each is derived for normal rows. A sketch has no fourth moments, so each then makes an allowance
for heavier tails. What a sketch has lost counts against finding a change.
"""

import math
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._analysis.kurtosis import USUAL_KURTOSIS, Columns, column_kurtosis
from sketchpipe.operators._analysis.scatter import Scatter, scatter_of
from sketchpipe.operators._analysis.sides import Side
from sketchpipe.operators._analysis.spread import spread_test, variance_test
from sketchpipe.operators._analysis.tails import chance_of_positive, normal_tail
from sketchpipe.operators._analysis.verdict import LEAST_COUNT, Aspect, Verdict, verdict_of
from sketchpipe.operators._shared.numeric import EPSILON, Floats, norm

# How the false alarms are shared out. Most real changes move the mean, if only a little.
_SHARES = {"mean": 0.9, "spread": 0.05, "shape": 0.05}
# In the test of the mean, no direction counts for more than this share of the scatter.
_STRONGEST = 1 / 32
# Shape is compared in this many directions. Each is given at least this share of the scatter,
# because a weak direction may come from a few rows.
_SHAPE_RANK = 8
_SHAPE_RIDGE = 1 / 64


class _Pooled(NamedTuple):
    """Both sides along the principal directions of all their rows, whose scatter is taken as 1."""

    weights: Floats
    """Of the directions, strongest first."""
    old: Floats
    new: Floats
    gap: Floats
    """The row that holds the scatter between the two means."""
    old_share: float
    new_share: float
    missing: float
    """The weight that the sketches have lost."""
    lost: float
    """The most of that in one direction."""
    rows: Floats
    """The rows of `old`, `new` and `gap`, in the columns that they came in."""
    columns: Floats
    """Each column's share of the scatter within the sides."""


def judge_rows(before: Side, after: Side) -> Verdict:
    if before.deviations is not None and after.deviations is not None:
        return _judge_columns(before, after, before.deviations, after.deviations)
    old, new = scatter_of(before), scatter_of(after)
    moved = after.sketch.mean - before.sketch.mean
    scale = None
    if old.exact_norm and new.exact_norm and old.norm and new.freedom:
        scale = new.norm / old.norm * math.sqrt(old.freedom / new.freedom)
    found = {}
    if min(old.freedom, new.freedom) + 1 >= LEAST_COUNT:
        pooled = _pool(old, new, moved)
        found["mean"] = _mean(old, new, pooled, moved)
        kurtosis = _kurtosis(before, after, old, new, pooled)
        # A limit on the narrower side's spread is enough to show that the other is wider.
        if max(old, new, key=lambda side: side.norm / math.sqrt(side.freedom)).exact_norm:
            found["spread"] = spread_test(old, new, pooled.columns, kurtosis)
        if len(old.rows) and len(new.rows):
            found["shape"] = _shape(old, new, pooled, kurtosis)
    return verdict_of(found, _SHARES, old.freedom + 1, new.freedom + 1, scale)


def _judge_columns(before: Side, after: Side, was: Floats, now: Floats) -> Verdict:
    """With `standardize`: the mean and spread in each column's own units, and the correlations."""
    old, new = scatter_of(before), scatter_of(after)
    m, n = before.sketch.count, after.sketch.count
    varied = (was > 0) & (now > 0)
    scale = None
    if varied.any():
        logs = np.log(now[varied]) - np.log(was[varied])
        scale = math.exp(min(700.0, logs.mean())) * math.sqrt(n / (n - 1) * (m - 1) / m)
    if min(m, n) < LEAST_COUNT:
        return verdict_of({}, _SHARES, m, n, scale)
    moved = after.sketch.mean - before.sketch.mean
    earlier, later = Columns(m, before.sketch.mean, was), Columns(n, after.sketch.mean, now)
    both = earlier.pooled_with(later)
    kurtosis = np.maximum(USUAL_KURTOSIS, column_kurtosis(earlier, later, both))
    # Each column's deviation over both sides, which is 0 only if it never changes at all.
    units = np.hypot(both.deviations, moved * math.sqrt(m * n) / (m + n))
    # Counts that are mostly 0 may come in bursts, whose tails no allowance covers.
    mostly_zero = both.mean * math.sqrt(USUAL_KURTOSIS - 1) <= units
    plain = (units > 0) & ~(mostly_zero & earlier.are_counts() & later.are_counts())
    units = np.where(units > 0, units, 1.0)

    def rescaled(old_factors: Floats, new_factors: Floats) -> tuple[Scatter, Scatter]:
        return (
            old.rescaled(old_factors, before.sketch.column_shares()),
            new.rescaled(new_factors, after.sketch.column_shares()),
        )

    sides, moved = rescaled(was / units, now / units), moved / units
    found = {"mean": _mean(*sides, _pool(*sides, moved), moved)}
    if plain.any():
        first, second = (
            np.square(deviations / units)[plain] * count / (count - 1)
            for deviations, count in ((was, m), (now, n))
        )
        found["spread"] = variance_test(first, second, m - 1, n - 1, kurtosis[plain] - 1)
    if np.count_nonzero(used := plain & varied) > 1:
        sides = rescaled(used.astype(float), used.astype(float))
        found["shape"] = _shape(*sides, _pool(*sides, 0 * moved), kurtosis)
    return verdict_of(found, _SHARES, m, n, scale)


def _kurtosis(before: Side, after: Side, old: Scatter, new: Scatter, pooled: _Pooled) -> Floats:
    """Of each column, from the sketch's estimate of its variance."""
    first, second = (
        Columns(
            side.sketch.count,
            side.sketch.mean,
            scatter.norm * np.sqrt(scatter.column_shares() / side.sketch.count),
        )
        for side, scatter in ((before, old), (after, new))
    )
    both = first.pooled_with(second)
    if both.are_signed(pooled.columns):
        return np.full(len(both.mean), 3.0)
    return column_kurtosis(first, second, both)


def _pool(old: Scatter, new: Scatter, moved: Floats) -> _Pooled:
    gap = moved / math.sqrt(1 / (old.freedom + 1) + 1 / (new.freedom + 1))
    unit = math.hypot(old.norm, new.norm, norm(gap)) or 1.0
    first, second = old.norm / unit, new.norm / unit
    rows = stack = np.concatenate([old.rows * first, new.rows * second, gap[None] / unit])
    if len(stack) > stack.shape[1]:
        weights, vectors = np.linalg.eigh(stack.T @ stack)
        stack = stack @ vectors
    else:
        weights, vectors = np.linalg.eigh(stack @ stack.T)
        stack = vectors * np.sqrt(np.maximum(weights, 0.0))
    most = old.freedom + new.freedom + 1
    weights, stack = np.maximum(weights[::-1][:most], 0.0), stack[:, ::-1][:, :most]
    held, missing = len(old.rows), max(0.0, 1 - float(weights.sum()))
    lost = min(missing, old.under * first**2 + new.under * second**2)
    parts = stack[:held], stack[held:-1], stack[-1]
    within = first**2 + second**2 or 1.0
    columns = (first**2 * old.column_shares() + second**2 * new.column_shares()) / within
    return _Pooled(weights, *parts, first**2, second**2, missing, lost, rows, columns)


def _mean(old: Scatter, new: Scatter, pooled: _Pooled, moved: Floats) -> Aspect:
    """Were there no change, the gap would be a random unit combination of the centred rows.

    Its squared length would then be Σ weight · u² for a random unit vector u, at any count.
    """
    m, n = old.freedom + 1, new.freedom + 1
    freedom, noise = m + n - 1, math.sqrt(1 / m + 1 / n)
    if not (distance := norm(moved)):
        return Aspect(1.0, 0.0, noise)
    spread = math.hypot(old.norm, new.norm) / math.sqrt(freedom - 1)
    missing, lost = pooled.missing, pooled.lost
    # Damping the strong directions lets a shift in weak ones show. It spares those that are not
    # well above what was lost, or above the weight of a few rows.
    cap = max(_STRONGEST, 3 * lost) + 16 / freedom
    damping = cap / np.maximum(pooled.weights, cap)
    gap, weights = np.square(pooled.gap), pooled.weights * damping
    found = float(damping @ gap)
    # As in Welch's test, but never less: a small side's long rows move its mean further.
    first = pooled.old_share - float(np.square(pooled.old).sum(axis=0) @ (1 - damping))
    second = pooled.new_share - float(np.square(pooled.new).sum(axis=0) @ (1 - damping))
    if first + second > 0:
        apart = (first / old.freedom / m + second / new.freedom / n) / noise**2
        found /= max(1.0, apart * (freedom - 1) / (first + second))
    # What was lost may lie along the gap. The rest of it is taken as equal directions.
    weights[gap.argmax()] += lost
    spare = freedom - len(weights)
    each = min(lost, old.usual * pooled.old_share + new.usual * pooled.new_share)
    unseen = min((missing - lost) / each, spare) if each else 0.0
    weights = np.append(weights, [(missing - lost) / unseen if unseen else 0.0, 0.0])
    degrees = np.append(np.ones(len(gap)), [unseen, spare - unseen])
    # Dealing out a few rows of equal length varies more than rotating them does, by this factor.
    usual = float(weights @ degrees) / freedom
    found = usual + (found - usual) / math.sqrt(1 + 2 / freedom + 2 / (freedom - 2) / freedom)
    p_value = chance_of_positive(weights - found, degrees)
    return Aspect(p_value, distance / max(spread, EPSILON * distance), noise)


def _shape(old: Scatter, new: Scatter, pooled: _Pooled, kurtosis: Floats) -> Aspect:
    """The largest ratio of the two sides' shares of their scatter along any strong direction."""
    # A direction weaker than what was lost may be there only because one side kept it.
    rank = int(np.count_nonzero(pooled.weights[:_SHAPE_RANK] > pooled.lost))
    allowance = (_strong_kurtosis(pooled, rank, kurtosis) - 1) / 4
    noise = math.sqrt(allowance * (1 / old.freedom + 1 / new.freedom))
    if not rank or min(pooled.old_share, pooled.new_share) < 1e3 * EPSILON:
        return Aspect(1.0, 0.0, noise)
    was, now, eye = pooled.old[:, :rank], pooled.new[:, :rank], np.eye(rank)
    sides = (old, was.T @ was / pooled.old_share), (new, now.T @ now / pooled.new_share)
    largest, turn = 1.0, 0.0
    for (high, above), (low, below) in (sides, sides[::-1]):
        ridge = max(0.0, _SHAPE_RIDGE - low.under)
        whiten = np.linalg.inv(np.linalg.cholesky(below + (ridge + low.under) * eye))
        least = whiten @ (above + (ridge - high.over) * eye) @ whiten.T
        ratio = max(1.0, float(np.linalg.eigvalsh(least)[-1]))
        # As an angle, a side's part of a sum of squares has one variance whatever its size.
        odds = high.freedom / low.freedom
        turn = max(turn, math.atan(math.sqrt(ratio * odds)) - math.atan(math.sqrt(odds)))
        largest = max(largest, ratio)
    z = turn * math.sqrt((old.freedom + new.freedom) / allowance)
    return Aspect(2 * rank * normal_tail(z), math.log(largest) / 2, noise)


def _strong_kurtosis(pooled: _Pooled, rank: int, kurtosis: Floats) -> float:
    """The most that one column's tails can give to any mix of the strongest directions."""
    if kurtosis.max() <= USUAL_KURTOSIS:
        return USUAL_KURTOSIS
    weights = pooled.weights[:rank]
    along = np.concatenate([pooled.old[:, :rank], pooled.new[:, :rank], pooled.gap[None, :rank]])
    directions = pooled.rows.T @ (along / np.maximum(weights, EPSILON))
    parts = pooled.columns * (np.square(directions) @ (1 / (weights + _SHAPE_RIDGE)))
    return max(USUAL_KURTOSIS, float((np.square(np.minimum(1.0, parts)) * kurtosis).max()))
