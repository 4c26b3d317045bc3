import dataclasses
import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from sketchpipe.operators import (
    ItemDrift,
    RowDrift,
    SketchError,
    algorithms,
    create,
    drift,
    merge_all,
)

ROWS = {name: kind for name, kind in algorithms().items() if kind.kind == "rows"}
BOUNDED = [name for name, kind in ROWS.items() if kind.guarantee != "none"]
ITEMS = [name for name, kind in algorithms().items() if kind.kind == "items"]


def sketch_of(data, algorithm="lean-fd", size=8, **settings):
    sketch = create(algorithm, size=size, **settings).spawn(b"test")
    sketch.update(data)
    return sketch


def covariance(rows, center):
    rows = rows - rows.mean(axis=0) if center else rows
    return rows.T @ rows / np.square(rows).sum()


def top_directions(matrix, rank):
    return np.linalg.eigh(matrix)[1][:, -rank:]


@pytest.mark.parametrize("algorithm", BOUNDED)
def test_the_true_change_and_angles_lie_within_the_bounds(algorithm):
    certain = gaps = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        scales = rng.uniform(0.3, 1) ** np.arange(14)
        turn = np.linalg.qr(np.eye(14) + rng.choice([0, 0.05, 1]) * rng.normal(size=(14, 14)))[0]
        sides = rng.normal(size=(60, 14)) * scales, 7 * (rng.normal(size=(45, 14)) * scales) @ turn
        center = bool(seed % 2) and "center" in ROWS[algorithm].options
        settings = {"center": True} if center else {}
        sketches = [
            merge_all(sketch_of(part, algorithm, size, **settings) for part in np.split(rows, 3))
            for rows, size in zip(sides, rng.choice([2, 4, 8, 16], 2).tolist(), strict=True)
        ]
        found = drift(*sketches, rank=2)
        was, now = (covariance(rows, center) for rows in sides)
        assert found.change_lower <= np.linalg.norm(now - was, 2) <= found.change_upper
        assert found.change_lower <= found.change <= found.change_upper
        rank = len(found.principal_angles)
        exact = subspace_angles(top_directions(was, rank), top_directions(now, rank))
        assert np.abs(np.degrees(exact[::-1]) - found.principal_angles).max() <= (
            found.angle_error + 1e-6
        )
        certain += found.change_lower > 0
        gaps += found.angle_error < 90
    assert min(certain, gaps) >= 5


@pytest.mark.parametrize("algorithm", BOUNDED)
def test_the_same_rows_sketched_differently_show_no_certain_change(algorithm):
    rows = np.random.default_rng(0).normal(size=(200, 12)) * 0.8 ** np.arange(12)
    for other in BOUNDED:
        found = drift(sketch_of(rows, algorithm, 3), sketch_of(rows[::-1], other, 5))
        assert found.change > found.change_lower == 0


@pytest.mark.parametrize("scale", [1e-140, 1, 1e90])
def test_exact_sketches_give_the_exact_answers_at_any_scale(scale):
    rng = np.random.default_rng(1)
    before = rng.normal(size=(300, 5)) * [9, 4, 2, 1, 1]
    after = rng.normal(size=(200, 5)) * [9, 4, 2, 1, 6] + [0, 0, 30, 0, 0]
    found = drift(*(sketch_of(rows * scale, center=True) for rows in (before, after)), rank=2)
    was, now = covariance(before, True), covariance(after, True)
    exact = np.linalg.norm(now - was, 2)
    assert (found.change_lower, found.change, found.change_upper) == pytest.approx([exact] * 3)
    angles = subspace_angles(top_directions(was, 2), top_directions(now, 2))[::-1]
    assert found.principal_angles == pytest.approx(np.degrees(angles))
    moved = after.mean(axis=0) - before.mean(axis=0)
    assert found.mean_shift / scale == pytest.approx(np.linalg.norm(moved))
    assert [column.index for column in found.columns[:2]] == [2, 4]
    for index, mean_change, share_change in found.columns:
        assert mean_change / scale == pytest.approx(moved[index])
        assert share_change == pytest.approx((now - was)[index, index])


def test_a_large_angle_without_a_gap_is_not_vouched_for():
    found = drift(sketch_of(np.diag([1, 1 + 1e-15])), sketch_of(np.diag([1 + 1e-15, 1])), rank=1)
    assert found.principal_angles.tolist() == [90]
    assert (found.angle_error, found.change_lower) == (90, 0)


def test_the_angle_error_is_nearly_reached_when_lost_rows_tilt_the_subspace():
    # Two rows fill the sketch, so it drops twenty at 45° to the strongest, where they tilt it most.
    strong, lost = [30, 0, 0, 0], [0.7, 0.7, 0, 0]
    rows = np.array([[0, 0, 1, 0], [0, 0, 0, 1], *[lost] * 20, strong])
    found = drift(sketch_of([strong]), sketch_of(rows, "isvd", 2, block=1), rank=1)
    exact = np.degrees(np.arccos(abs(top_directions(covariance(rows, False), 1)[0, 0])))
    assert 0.9 * found.angle_error < exact - found.principal_angles[0] <= found.angle_error


@pytest.mark.parametrize("algorithm", sorted(ROWS.keys() - BOUNDED))
def test_a_sketch_without_a_bound_gives_an_estimate_and_no_bounds(algorithm):
    rows = np.random.default_rng(0).normal(size=(400, 3))
    found = drift(sketch_of(rows * [9, 1, 1]), sketch_of(rows * [1, 9, 1], algorithm, 64))
    assert found.change > 0.5
    assert found.change_lower is found.change_upper is found.angle_error is None


def test_rows_without_scatter_have_a_covariance_of_zero():
    flat, spread = sketch_of([[1, 2]], center=True), sketch_of([[0, 2], [2, 2]], center=True)
    assert drift(flat, flat).change == 0
    found = drift(flat, spread)
    assert (found.change, len(found.principal_angles)) == (pytest.approx(1), 0)


def test_wide_rows_need_memory_only_in_proportion_to_the_sketches():
    rng = np.random.default_rng(0)
    sketches = [sketch_of(rng.normal(size=(8, 50_000))) for _ in range(2)]
    tracemalloc.start()
    drift(*sketches)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * sketches[0].nbytes


@pytest.mark.parametrize("algorithm", ITEMS)
def test_the_true_change_of_every_share_lies_within_the_bounds(algorithm):
    certain = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        sketches, shares = [], []
        for offset in (0, seed % 3):
            items = (rng.zipf(1.5, 400) + offset).astype(str).tolist()
            weights = rng.random(400) if seed % 2 else np.ones(400)
            sketches.append(create(algorithm, size=int(rng.choice([1, 5, 20, 500]))))
            for start in range(0, 400, 50):
                sketches[-1].update(items[start : start + 50], weights[start : start + 50])
            shares.append(Counter())
            for item, weight in zip(items, weights / weights.sum(), strict=True):
                shares[-1][item] += weight
        was, now = shares
        found = drift(*sketches, top=1000)
        exact = max(abs(now[item] - was[item]) for item in was | now)
        assert found.change_lower <= exact <= found.change_upper
        for sign, entries in ((1, found.rose), (-1, found.fell)):
            for item, baseline, current, change, lower in entries:
                assert sign * change > 0
                assert not lower or sign * (now[item] - was[item]) >= lower
                estimates = [min(1, s.estimate(item) / s.total_weight) for s in sketches]
                assert [baseline, current] == pytest.approx(estimates)
        certain += found.change_lower > 0
    assert certain >= 10


def test_the_upper_bound_covers_items_that_neither_sketch_lists():
    before, after = (sketch_of(list(text), "misra-gries", 1) for text in ("aabb", "ccdd"))
    assert before.top() == after.top() == []
    assert drift(before, after).change_upper >= 0.5


def test_standardized_drift_is_that_of_the_correlations_in_any_units():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 400, 4))
    before[:, 1] += 2 * before[:, 0]
    after[:, 3] = 3 * after[:, 3] + 5
    exact = np.linalg.norm(np.corrcoef(after.T) - np.corrcoef(before.T), 2) / 4
    moved = after.mean(axis=0) - before.mean(axis=0)
    shift = np.linalg.norm(moved / np.sqrt((before.var(axis=0) + after.var(axis=0)) / 2))
    for units in (np.ones(4), np.array([1e-30, 1, 1e40, 1e-5])):
        sides = (sketch_of(x * units, "covariance", standardize=True) for x in (before, after))
        found = drift(*sides, rank=1)
        assert (found.change_lower, found.change, found.change_upper) == pytest.approx([exact] * 3)
        assert (found.mean_shift, found.angle_error) == pytest.approx((shift, 0), abs=1e-5)
        assert found.scale_change == pytest.approx((after.std(0) / before.std(0)).prod() ** 0.25)
        assert [column.index for column in found.columns] == [3, 1, 0, 2]
        assert found.columns[0].mean_change == pytest.approx(moved[3] * units[3])


def test_results_are_built_unpacked_and_copied_as_in_the_release():
    built = RowDrift(0.5, 0.4, 0.6, np.zeros(1), 1.0, 2.0, [])
    assert (built.p_value, built.scale_change) == (1, None)
    found = drift(*(sketch_of([item] * 50, "space-saving") for item in "ab"))
    change, _, _, rose, _ = dataclasses.astuple(found)
    assert (change, rose[0].item, found.mean_shift, found.scale_change) == (1, "b", None, None)
    assert ItemDrift(**dataclasses.asdict(found)).change == 1
    for copy in (pickle.loads(pickle.dumps(found)), dataclasses.replace(found, change=0)):
        assert copy.p_value == found.p_value < 1e-9
    assert f"p_value={found.p_value}" in repr(found)


def test_items_that_rose_and_fell_are_listed_largest_first():
    before, after = (sketch_of(list(text), "space-saving") for text in ("aaaabbbcd", "bcccddeee"))
    found = drift(before, after, top=2)
    assert [(e.item, round(9 * e.change)) for e in found.rose] == [("e", 3), ("c", 2)]
    assert [(e.item, round(9 * e.change_lower)) for e in found.fell] == [("a", 4), ("b", 2)]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (sketch_of([1, 2, 3]), "dimension 2 and 3"),
        (sketch_of([1, 2], center=True), "centred"),
        (sketch_of(["a"], "space-saving"), "rows with one of items"),
        (create("fd"), "has seen no rows"),
        ([[1, 2]], "only sketches"),
    ],
)
def test_what_cannot_be_compared_is_refused(other, message):
    with pytest.raises(SketchError, match=message):
        drift(sketch_of([1, 2]), other)


def test_a_standardized_sketch_is_not_compared_with_a_plain_one():
    with pytest.raises(SketchError, match="standardized"):
        drift(sketch_of([1, 2], center=True), sketch_of([1, 2], "covariance", standardize=True))
