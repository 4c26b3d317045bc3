"""Tests of whether two sets of items have different shares."""

import math

import numpy as np

from sketchpipe.operators._analysis.sides import Shares
from sketchpipe.operators._analysis.tails import normal_tail
from sketchpipe.operators._analysis.verdict import LEAST_COUNT, Aspect, Verdict, verdict_of
from sketchpipe.operators._base.item_sketch import ItemSketch
from sketchpipe.operators._shared.numeric import TINY, Floats

WEIGHT_ALLOWANCE = 16
"""Records with weights count as this many times fewer: their weights' variance is not kept."""
# An item expected fewer times than this on the smaller side counts for less in the joint test.
_RARE = 2.0
# It leaves out items seen under this many times the sketches' error, which would only dilute it.
_CLEAR = 3.1


def judge_items(before: ItemSketch, after: ItemSketch, old: Shares, new: Shares) -> Verdict:
    counts = before.count, after.count
    if min(counts) < LEAST_COUNT or not (before.total_weight and after.total_weight):
        return Verdict({})
    draws = _draws(before), _draws(after)
    # Each item's two shares, as close together as their bounds allow.
    was = np.clip((new.least + np.minimum(1.0, new.most)) / 2, old.least, old.most)
    now = np.clip(was, new.least, new.most)
    was, now = np.minimum(1.0, was), np.minimum(1.0, now)
    doubt = draws[0] * old.unlisted + draws[1] * new.unlisted
    # Bonferroni's correction, with more of the false alarms for the test that finds more.
    p_value = min(_one_item(was, now, *draws) / 0.15, _all_items(was, now, doubt, *draws) / 0.85)
    pooled = (draws[0] * was + draws[1] * now) / sum(draws)
    noise = math.sqrt(float(pooled @ (1 - pooled)) * (1 / draws[0] + 1 / draws[1]))
    effect = float(np.linalg.norm(now - was))
    return verdict_of({"shares": Aspect(p_value, effect, noise)}, {"shares": 1.0}, *counts)


def _draws(sketch: ItemSketch) -> float:
    """How many independent draws of equal weight the records are worth."""
    return sketch.count / (1 if sketch.total_weight == sketch.count else WEIGHT_ALLOWANCE)


def _one_item(was: Floats, now: Floats, before: float, after: float) -> float:
    """The G-test of the item that moved most surely, corrected for the number of items."""
    total = before + after
    pooled = (before * was + after * now) / total
    excess = after * (now - pooled)
    moved = np.abs(excess) > 0.5  # Yates' correction leaves the others nothing.
    pooled, excess = pooled[moved], excess[moved] - np.copysign(0.5, excess[moved])
    expected = np.array(
        [after * pooled, before * pooled, after * (1 - pooled), before * (1 - pooled)]
    )
    seen = expected + np.outer([1, -1, -1, 1], excess)
    terms = seen * np.log(np.maximum(seen, TINY) / np.maximum(expected, TINY))
    largest = float(terms.sum(axis=0).max(initial=0.0))
    return 2 * normal_tail(math.sqrt(2 * largest)) * max(1, len(was))


def _all_items(was: Floats, now: Floats, doubt: float, before: float, after: float) -> float:
    """Finds many small changes: do two records of one item lie on one side too often?

    Were there no change, each record would be dealt to a side by a coin. The first three
    cumulants of the weighted sum over pairs follow from that, and are matched to a χ².
    """
    from scipy.special import chdtrc

    total = before + after
    chance = after / total
    variance = chance * (1 - chance)
    first, second = before * was, after * now
    both = first + second
    used = both > max(1.5, _CLEAR * doubt)
    first, second, both = first[used], second[used], both[used]
    # Between Pearson's weights, which favour rare items, and equal ones, which favour common ones.
    weights = 1 / np.sqrt(both + _RARE / min(chance, 1 - chance))
    own = chance**2 * first + (1 - chance) ** 2 * second
    found = float(weights @ (np.square((1 - chance) * second - chance * first) - own))
    pairs = both * (both - 1)
    spread = 2 * variance**2 * float(weights**2 @ pairs)
    triples = 8 * variance**3 * np.maximum(0.0, both - 2) + 4 * (variance * (1 - 2 * chance)) ** 2
    skew = float(weights**3 @ (pairs * triples))
    if not (spread and skew):
        return 1.0
    scale = skew / (4 * spread)
    degrees = spread / (2 * scale**2)
    return float(chdtrc(degrees, max(0.0, degrees + found / scale)))
