"""How two sketches differ, and how much of that their own error or chance cannot explain."""

import math
from dataclasses import InitVar, dataclass, field, fields
from typing import NamedTuple, overload

import numpy as np

from sketchpipe.operators._analysis.item_verdict import judge_items
from sketchpipe.operators._analysis.row_verdict import judge_rows
from sketchpipe.operators._analysis.sides import Side, listed_shares
from sketchpipe.operators._analysis.verdict import Verdict
from sketchpipe.operators._base.item_sketch import ItemSketch
from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sketch import Sketch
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


@dataclass(frozen=True, eq=False, repr=False)
class Drift:
    """The true change lies from `change_lower` to `change_upper`, which are None if unknown."""

    change: float
    change_lower: float | None
    change_upper: float | None
    # Not a field, so that programs that build a result or take its `astuple` see no difference.
    _verdict: InitVar[Verdict] = field(default=Verdict({}), kw_only=True)

    def __post_init__(self, _verdict: Verdict) -> None:
        vars(self)["_verdict"] = _verdict

    @property
    def verdict(self) -> Verdict:
        """The test of each aspect that could be judged."""
        found: Verdict = vars(self).get("_verdict", Verdict({}))
        return found

    @property
    def p_value(self) -> float:
        """The chance of so large a difference between independent draws from one source."""
        return self.verdict.p_value

    @property
    def scale_change(self) -> float | None:
        """The rows' spread about their mean, after over before. None for items, or if unknown."""
        return self.verdict.scale_change

    def __repr__(self) -> str:
        names = [*(entry.name for entry in fields(self)), "p_value", "scale_change"]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"


@dataclass(frozen=True, eq=False, repr=False)
class RowDrift(Drift):
    """`change` is the spectral norm of the difference of the covariances, each of trace 1."""

    principal_angles: Floats
    """Between the two top subspaces, in degrees, smallest first."""
    angle_error: float | None
    """The most that each is off by. 90 if no gap in the spectra sets the subspaces apart."""
    mean_shift: float
    columns: list[ColumnChange]


@dataclass(frozen=True, eq=False, repr=False)
class ItemDrift(Drift):
    """`change` is the largest change of one item's share of the total weight."""

    rose: list[ItemChange]
    fell: list[ItemChange]

    @property
    def mean_shift(self) -> None:
        """Items have no mean."""
        return None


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
    if isinstance(before, ItemSketch) and isinstance(after, ItemSketch):
        _check(before, after)
        return _item_drift(before, after, top)
    return _row_drift(*_row_sides(before, after), rank, top)


def judge(before: Sketch, after: Sketch) -> Verdict:
    """The verdict that `drift` would give, without the rest of its work."""
    if isinstance(before, ItemSketch) and isinstance(after, ItemSketch):
        _check(before, after)
        return judge_items(before, after, *listed_shares(before, after)[1:])
    return judge_rows(*_row_sides(before, after))


def _check(*sketches: Sketch) -> None:
    for sketch in sketches:
        if not isinstance(sketch, Sketch):
            raise SketchError(f"only sketches can be compared, not {type(sketch).__name__}")
        if not sketch.count:
            raise SketchError(f"a sketch that has seen no {sketch.kind} cannot be compared")


def _row_sides(before: Sketch, after: Sketch) -> tuple[Side, Side]:
    _check(before, after)
    if not (isinstance(before, RowSketch) and isinstance(after, RowSketch)):
        raise SketchError(f"cannot compare a sketch of {before.kind} with one of {after.kind}")
    if before.dim != after.dim:
        raise SketchError(f"cannot compare rows of dimension {before.dim} and {after.dim}")
    if before._center != after._center:
        raise SketchError("cannot compare a centred sketch with one that is not")
    if (before.scale is None) != (after.scale is None):
        raise SketchError("cannot compare a standardized sketch with one that is not")
    return Side(before), Side(after)


def _row_drift(old: Side, new: Side, rank: int, top: int) -> RowDrift:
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
        mean_shift=norm(moved / _units(old, new)),
        columns=_columns(old, new, moved, top) if top else [],
        _verdict=judge_rows(old, new),
    )


def _angles(old: Side, new: Side, rank: int) -> tuple[Floats, float]:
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


def _columns(old: Side, new: Side, moved: Floats, top: int) -> list[ColumnChange]:
    shares = np.square(new.rows).sum(axis=0) - np.square(old.rows).sum(axis=0)
    sizes, shift = np.abs(shares), moved
    if old.deviations is not None and new.deviations is not None:
        units = _units(old, new)
        was, now = (np.square(side / units) for side in (old.deviations, new.deviations))
        shares = now / (now.sum() or 1.0) - was / (was.sum() or 1.0)
        correlations = np.abs(new.rows.T @ new.rows - old.rows.T @ old.rows).max(axis=0)
        sizes, shift = np.abs(shares) + correlations, moved / units
    # A squared shift over a row's mean scatter is a share too, so the two can be added.
    spread = max(old.spread, new.spread) or 1.0
    with np.errstate(over="ignore"):
        sizes += np.square(shift / spread)
    return [ColumnChange(n, float(moved[n]), float(shares[n])) for n in _largest(sizes, top)]


def _units(old: Side, new: Side) -> Floats | float:
    """With `standardize`, the root of the mean of each column's two variances, or 1 for none."""
    if old.deviations is None or new.deviations is None:
        return 1.0
    units = np.hypot(old.deviations, new.deviations) / math.sqrt(2)
    moved = np.abs(new.sketch.mean - old.sketch.mean)
    return np.where(units > 0, np.maximum(units, 1e-100 * moved), 1.0)  # So that none overflows.


def _item_drift(before: ItemSketch, after: ItemSketch, top: int) -> ItemDrift:
    items, old, new = listed_shares(before, after)
    was, was_least, was_most, was_unlisted = old
    now, now_least, now_most, now_unlisted = new
    slack = EPSILON * (before.count + after.count + 8)  # For the sums that gave the totals.
    change = now - was
    rise, fall = now_least - was_most - slack, was_least - now_most - slack
    certain = np.maximum(0.0, np.maximum(rise, fall))
    possible = np.maximum(now_most - was_least, was_most - now_least)

    # Ties are listed in order of item.
    order = np.array(sorted(range(len(items)), key=items.__getitem__) if top else [], np.intp)

    def listed(sizes: Floats) -> list[ItemChange]:
        return [
            ItemChange(items[n], *(float(column[n]) for column in (was, now, change, certain)))
            for n in order[_largest(sizes[order], top)]
        ]

    return ItemDrift(
        change=float(np.abs(change).max(initial=0.0)),
        change_lower=float(certain.max(initial=0.0)),
        change_upper=min(1.0, float(possible.max(initial=max(was_unlisted, now_unlisted))) + slack),
        rose=listed(change),
        fell=listed(-change),
        _verdict=judge_items(before, after, old, new),
    )


def _largest(sizes: Floats, top: int) -> list[int]:
    """The places of the `top` largest that are above 0. Ties keep their order."""
    order = np.argsort(-sizes, kind="stable")[:top]
    return [int(n) for n in order if sizes[n] > 0]
