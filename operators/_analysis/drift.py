"""How two sketches differ, and how much of that their own error cannot explain."""

import math
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from sketchpipe.operators._base.item_sketch import ItemSketch
from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._items.count_min import CountMin
from sketchpipe.operators._items.counters import Counters
from sketchpipe.operators._shared.checks import SketchError, whole_number
from sketchpipe.operators._shared.numeric import EPSILON, Floats, norm


class ColumnChange(NamedTuple):
    """A column's mean, and its share of the scatter: after, less before."""

    index: int  # type: ignore[assignment]
    mean_change: float
    variance_share_change: float


class ItemChange(NamedTuple):
    """An item's share of the total weight. It truly moved that way by at least `change_lower`."""

    item: str
    baseline_share: float
    current_share: float
    change: float
    change_lower: float


@dataclass(frozen=True, eq=False)
class Drift:
    """The true change lies from `change_lower` to `change_upper`, which are None if unknown."""

    change: float
    change_lower: float | None
    change_upper: float | None


@dataclass(frozen=True, eq=False)
class RowDrift(Drift):
    """`change` is the spectral norm of the difference of the covariances, each of trace 1."""

    principal_angles: Floats
    """Between the two top subspaces, in degrees, smallest first."""
    angle_error: float | None
    """The most that each is off by. 90 if no gap in the spectra sets the subspaces apart."""
    mean_shift: float
    columns: list[ColumnChange]


@dataclass(frozen=True, eq=False)
class ItemDrift(Drift):
    """`change` is the largest change of one item's share of the total weight."""

    rose: list[ItemChange]
    fell: list[ItemChange]


@overload
def drift(before: RowSketch, after: RowSketch, *, rank: int = 3, top: int = 10) -> RowDrift: ...
@overload
def drift(before: ItemSketch, after: ItemSketch, *, rank: int = 3, top: int = 10) -> ItemDrift: ...
@overload
def drift(before: Sketch, after: Sketch, *, rank: int = 3, top: int = 10) -> Drift: ...
def drift(before: Sketch, after: Sketch, *, rank: int = 3, top: int = 10) -> Drift:
    """Compare two sketches of rows or two of items, of any algorithms and sizes.

    Angles are between subspaces of `rank` directions. `top` columns or items are listed.
    """
    rank, top = whole_number("rank", rank, 0), whole_number("top", top, 0)
    for sketch in (before, after):
        if not isinstance(sketch, Sketch):
            raise SketchError(f"only sketches can be compared, not {type(sketch).__name__}")
        if not sketch.count:
            raise SketchError(f"a sketch that has seen no {sketch.kind} cannot be compared")
    if isinstance(before, ItemSketch) and isinstance(after, ItemSketch):
        return _item_drift(before, after, top)
    if not (isinstance(before, RowSketch) and isinstance(after, RowSketch)):
        raise SketchError(f"cannot compare a sketch of {before.kind} with one of {after.kind}")
    if before.dim != after.dim:
        raise SketchError(f"cannot compare rows of dimension {before.dim} and {after.dim}")
    if before._center != after._center:
        raise SketchError("cannot compare a centred sketch with one that is not")
    return _row_drift(_Side(before), _Side(after), rank, top)


class _Side:
    """With C the true covariance of trace 1: −over · I ≤ C − rowsᵀ rows ≤ under · I."""

    def __init__(self, sketch: RowSketch) -> None:
        self.sketch = sketch
        scale = sketch._norm or 1.0  # Rows with no scatter have a covariance of 0.
        self.rows = sketch.matrix().reshape(-1, len(sketch.mean)) / scale
        self.spread = sketch._norm / math.sqrt(sketch.count)
        self.bounded = (bound := sketch.error_bound) is not None
        error = (bound or 0.0) / scale / scale
        centring = sketch._centring_error() / scale / scale
        count, width = sketch.count, self.rows.shape[1] + sketch.size
        over = error
        if sketch.one_sided:
            # Only the bound's allowance for round-off can lie on this side.
            over = min(error, centring + 64 * EPSILON * count * (width + 8))
        # For the sum that gave the scale, and for the factorisations here.
        slack = centring + EPSILON * (count + min(count * width, 2**22) + 64 * width)
        self.under, self.over = error + slack, over + slack

    def tilt(self, values: Floats, rank: int) -> float:
        """The largest angle between the top subspace and the true one (Davis and Kahan)."""
        if rank in (0, self.rows.shape[1]):
            return 0.0
        weights = np.square(np.append(values, 0.0) / self.sketch._norm)
        gap, half = float(weights[rank - 1] - weights[rank]), (self.under + self.over) / 2
        return math.degrees(math.asin(half / (gap - half))) if gap > 2 * half else 90.0


def _row_drift(old: _Side, new: _Side, rank: int, top: int) -> RowDrift:
    # The difference lives in the span of the two sketches' rows, so it is taken there.
    both = np.concatenate([old.rows, new.rows])
    gain = loss = 0.0
    if len(both):
        was, now = np.hsplit(np.linalg.qr(both.T, mode="r"), [len(old.rows)])
        values = np.linalg.eigvalsh(now @ now.T - was @ was.T)
        gain, loss = max(0.0, float(values[-1])), max(0.0, -float(values[0]))
    angles, tilt = _angles(old, new, rank)
    # Weyl: the errors raise an eigenvalue by at most `up`, and lower it by at most `down`.
    up, down = new.under + old.over, old.under + new.over
    bounded = old.bounded and new.bounded
    moved = new.sketch.mean - old.sketch.mean
    return RowDrift(
        change=min(1.0, max(gain, loss)),
        change_lower=max(0.0, gain - down, loss - up) if bounded else None,
        change_upper=min(1.0, max(gain + up, loss + down)) if bounded else None,
        principal_angles=angles,
        angle_error=tilt if bounded else None,
        mean_shift=norm(moved),
        columns=_columns(old, new, moved, top) if top else [],
    )


def _angles(old: _Side, new: _Side, rank: int) -> tuple[Floats, float]:
    if not rank:
        return np.empty(0), 0.0
    was, now = old.sketch.spectrum(rank + 1), new.sketch.spectrum(rank + 1)
    if not (rank := min(rank, len(was.components), len(now.components))):
        return np.empty(0), 0.0
    first, second = was.components[:rank], now.components[:rank]
    overlap = second @ first.T
    # Cosines alone lose small angles, and sines alone lose those near 90°.
    cosines = np.linalg.svd(overlap, compute_uv=False)
    sines = np.linalg.svd(second - overlap @ first, compute_uv=False)[::-1]
    tilt = old.tilt(was.singular_values, rank) + new.tilt(now.singular_values, rank)
    return np.degrees(np.arctan2(sines, cosines)), min(90.0, tilt)


def _columns(old: _Side, new: _Side, moved: Floats, top: int) -> list[ColumnChange]:
    shares = np.square(new.rows).sum(axis=0) - np.square(old.rows).sum(axis=0)
    # A squared shift over a row's mean scatter is a share too, so the two can be added.
    spread = max(old.spread, new.spread) or 1.0
    with np.errstate(over="ignore"):
        sizes = np.abs(shares) + np.square(moved / spread)
    return [ColumnChange(n, float(moved[n]), float(shares[n])) for n in _largest(sizes, top)]


def _item_drift(before: ItemSketch, after: ItemSketch, top: int) -> ItemDrift:
    items = sorted({*before._candidates(before.size), *after._candidates(after.size)})
    was, was_least, was_most, was_unlisted = _shares(before, items)
    now, now_least, now_most, now_unlisted = _shares(after, items)
    slack = EPSILON * (before.count + after.count + 8)  # For the sums that gave the totals.
    change = now - was
    rise, fall = now_least - was_most - slack, was_least - now_most - slack
    certain = np.maximum(0.0, np.maximum(rise, fall))
    possible = np.maximum(now_most - was_least, was_most - now_least)

    def listed(sizes: Floats) -> list[ItemChange]:
        return [
            ItemChange(items[n], *(float(column[n]) for column in (was, now, change, certain)))
            for n in _largest(sizes, top)
        ]

    return ItemDrift(
        change=float(np.abs(change).max(initial=0.0)),
        change_lower=float(certain.max(initial=0.0)),
        change_upper=min(1.0, float(possible.max(initial=max(was_unlisted, now_unlisted))) + slack),
        rose=listed(change),
        fell=listed(-change),
    )


def _shares(sketch: ItemSketch, items: list[str]) -> tuple[Floats, Floats, Floats, float]:
    """What `lookup` says of all the items at once, and the most of any other, over the total."""
    if not isinstance(sketch, Counters):
        total = sketch.total_weight or 1.0
        found = np.array([sketch._look_up(item)[1:] for item in items]).reshape(-1, 3).T / total
        least = found[1] * (total / (sketch._most_weight() or 1.0))
        return np.minimum(1.0, found[0]), least, found[2], sketch._most_unlisted() / total
    places = np.array([sketch._index.get(item, -1) for item in items], np.intp)
    seen, excess = np.append(sketch._seen, 0.0)[places], np.append(sketch._excess, 0.0)[places]
    if isinstance(sketch, CountMin):
        estimates = most = sketch._estimates(items)
    else:
        most = sketch._uppers(seen, excess)
        estimates = sketch._choose(seen, most)
    total, rounding = sketch.total_weight or 1.0, sketch._rounding
    return (
        np.minimum(1.0, estimates / total),
        np.maximum(0.0, seen - rounding) / total,
        (most + rounding) / total,
        sketch._most_unlisted() / total,
    )


def _largest(sizes: Floats, top: int) -> list[int]:
    """The places of the `top` largest that are above 0. Ties keep their order."""
    order = np.argsort(-sizes, kind="stable")[:top]
    return [int(n) for n in order if sizes[n] > 0]
