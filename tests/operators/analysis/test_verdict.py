import math

import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_digits

from sketchpipe.operators import algorithms, create, drift, merge_all
from sketchpipe.operators._analysis.drift import judge
from sketchpipe.operators._analysis.tails import chance_of_positive

ROWS = {name: kind for name, kind in algorithms().items() if kind.kind == "rows"}
ITEMS = [name for name, kind in algorithms().items() if kind.kind == "items"]
SETTINGS = [(name, {}) for name in ROWS] + [
    (name, {"center": True}) for name, kind in ROWS.items() if "center" in kind.options
]
SPREADS = 0.7 ** np.arange(12)


def sketch_of(data, algorithm="lean-fd", size=8, weights=(), **settings):
    sketch = create(algorithm, size=size, **settings).spawn(b"test")
    sketch.update(data, *weights)
    return sketch


def standardized(rows):
    return sketch_of(rows, "covariance", 64, standardize=True)


@pytest.mark.parametrize(("above", "below"), [(1, 8), (3, 50), (40, 1e4), (2, 1e12)])
@pytest.mark.parametrize("chance", [0.9, 0.45, 0.01, 1e-9])
def test_the_tail_of_a_ratio_of_sums_of_squares_is_that_of_f(above, below, chance):
    ratio = stats.f.isf(chance, above, below)
    found = chance_of_positive(np.array([1 / above, -ratio / below]), np.array([above, below]))
    assert found == pytest.approx(chance, 0.2, 0)


def test_the_mean_of_one_column_is_judged_as_by_students_test():
    before, after = np.random.default_rng(0).normal(size=(2, 300, 1)) + np.array([[[0]], [[0.25]]])
    found = judge(sketch_of(before), sketch_of(after)).aspects["mean"]
    assert 0.9 * found.p_value == pytest.approx(stats.ttest_ind(before, after).pvalue[0], 0.15)


@pytest.mark.parametrize(("algorithm", "settings"), SETTINGS)
def test_every_algorithm_names_what_moved_and_nothing_else(algorithm, settings):
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 600, 12)) * SPREADS
    baseline = sketch_of(before - 1, algorithm, **settings)
    bounded = ROWS[algorithm].guarantee != "none"
    for rows, moved in (
        (after, []),
        (after + 0.2, ["mean"]),
        (after * 1.5, ["spread"]),
        (after[:, ::-1], ["shape"] if bounded else []),
    ):
        found = drift(baseline, sketch_of(rows - 1, algorithm, **settings))
        assert found.verdict.moved == moved
        assert (found.p_value <= 0.01) == bool(moved)
        assert ("shape" in found.verdict.aspects) == bounded
        spreads = [side.var(axis=0, ddof=1).sum() for side in (before, rows)]
        assert found.scale_change == pytest.approx(math.sqrt(spreads[1] / spreads[0]))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dim", [10, 40])
def test_what_sketches_lose_is_not_taken_for_a_change_in_many_rows(center, dim):
    # With equal directions, which of them a sketch keeps is chance.
    rng = np.random.default_rng(0)
    sides = [
        merge_all(sketch_of(rng.normal(size=(500, dim)) + 1, center=center) for _ in range(40))
        for _ in range(2)
    ]
    assert drift(*sides, rank=3).principal_angles[-1] > 30
    assert not judge(*sides).drifted


@pytest.mark.parametrize("center", [False, True])
def test_the_verdict_is_the_same_at_any_scale_and_either_way_round(center):
    sides = np.random.default_rng(0).normal(size=(2, 80, 6)) * [[[1]], [[1.3]]] + [[[0]], [[0.3]]]
    found = []
    for scale, way in ((1, 1), (1e-140, 1), (1e90, -1)):
        verdict = judge(*(sketch_of(rows * scale, center=center) for rows in sides[::way]))
        found.append([aspect.p_value for aspect in verdict.aspects.values()])
    assert min(found[0]) < 0.1
    assert found[1:] == [pytest.approx(found[0])] * 2


def test_effects_keep_their_size_as_counts_grow_while_noise_falls():
    rng, found = np.random.default_rng(0), []
    for count in (1000, 16_000):
        before, after = rng.normal(size=(2, count, 3)) * [3, 1, 1]
        found.append(judge(sketch_of(before), sketch_of(2 * after[:, ::-1] + 3)).aspects)
    assert found[1]["spread"].effect == pytest.approx(math.log(2), 0.02)
    assert found[1]["mean"].effect == pytest.approx(math.sqrt(27 / 27.5), 0.02)
    for name in ("mean", "spread", "shape"):
        assert found[0][name].effect == pytest.approx(found[1][name].effect, 0.1)
        assert found[0][name].noise == pytest.approx(4 * found[1][name].noise, 0.1)


def test_too_few_records_are_not_judged_and_few_give_no_tiny_p_value():
    rows = np.random.default_rng(0).normal(size=(100, 2))
    for count in (1, 4):
        for make in (sketch_of, standardized):
            for found in (
                drift(make(rows), make(rows[:count] + 99)),
                drift(make(rows[:count] + 99), make(rows)),
            ):
                assert (found.p_value, found.verdict.aspects) == (1, {})
    assert drift(sketch_of(rows[:5]), sketch_of(rows[:5] + 99)).p_value == 1 / math.comb(10, 5)
    assert not judge(*(sketch_of([item] * 4, "space-saving") for item in "ab")).aspects


@pytest.mark.parametrize("make", [sketch_of, standardized, lambda x: sketch_of(x, center=True)])
@pytest.mark.parametrize("value", [0, 0.1])
def test_constant_rows_have_drifted_only_if_they_differ(make, value):
    flat = np.full((60, 3), value)
    assert drift(make(flat), make(flat[:47])).p_value > 0.5
    assert judge(make(flat), make(flat + 1)).moved == ["mean"]
    noisy = flat + np.random.default_rng(0).normal(size=flat.shape)
    for found in (drift(make(flat), make(noisy)), drift(make(noisy), make(flat))):
        assert np.isfinite(list(found.verdict.aspects.values())).all()
        assert found.verdict.moved == ["spread"]


def test_a_spread_that_round_off_hides_in_an_uncentred_sketch_is_not_reported():
    before, after = np.random.default_rng(0).normal(size=(2, 500, 3)) + 1e9
    found = drift(sketch_of(before), sketch_of(after))
    assert (found.scale_change, list(found.verdict.aspects)) == (None, ["mean"])
    assert not found.verdict.drifted
    assert judge(sketch_of(before), sketch_of(after * 1.001)).moved == ["mean"]


def test_with_standardize_a_small_column_counts_as_much_as_a_large_one():
    rng, units = np.random.default_rng(0), np.array([1e-3, 1, 1, 1e6])
    before, after = rng.normal(size=(2, 500, 4))
    related = after.copy()
    related[:, 0] = (after[:, 0] + 2 * after[:, 1]) / math.sqrt(5)
    for rows, moved in (
        (after, []),
        (after + np.array([0.5, 0, 0, 0]), ["mean"]),
        (after * [1.6, 1, 1, 1], ["spread"]),
        (after * [0, 1, 1, 1], ["spread"]),
        (related, ["shape"]),
    ):
        assert judge(standardized(before * units), standardized(rows * units)).moved == moved


def test_with_standardize_counts_that_are_mostly_zero_raise_few_false_alarms():
    rng, rows = np.random.default_rng(0), load_digits().data
    windows = [standardized(rng.choice(rows, 300)) for _ in range(101)]
    assert sum(judge(*windows[n : n + 2]).drifted for n in range(100)) <= 4


@pytest.mark.parametrize("make", [sketch_of, standardized])
@pytest.mark.parametrize("rare", [False, True])
def test_latencies_and_rare_flags_raise_few_false_alarms_and_still_show_a_rise(make, rare):
    rng = np.random.default_rng(0)

    def window(factor=1):
        shape = 500, 6
        return make(
            rng.random(shape) < 0.02 * factor if rare else factor * rng.lognormal(size=shape)
        )

    windows = [window() for _ in range(61)]
    assert sum(judge(*windows[n : n + 2]).drifted for n in range(60)) <= 2
    assert "mean" in judge(windows[0], window(3)).moved


@pytest.mark.parametrize("make", [sketch_of, standardized])
def test_a_skewed_column_does_not_hide_a_change_in_the_spread_of_the_others(make):
    rng = np.random.default_rng(0)

    def window(spread):
        return make(np.c_[10 * rng.lognormal(size=500), rng.normal(50, spread, (500, 3))])

    narrow, wide = window(1), window(1.6)
    assert "spread" in judge(narrow, wide).moved
    assert judge(wide, narrow).aspects["spread"].effect == pytest.approx(-math.log(1.6), 0.2)


@pytest.mark.parametrize("offset", [0, 1, 10, [1, -1] * 6])
def test_a_wider_spread_of_normal_rows_is_found_wherever_their_mean_lies(offset):
    before, after = np.random.default_rng(0).normal(size=(2, 600, 12)) * SPREADS
    assert judge(sketch_of(before + offset), sketch_of(1.5 * after + offset)).moved == ["spread"]


@pytest.mark.parametrize("algorithm", ITEMS)
@pytest.mark.parametrize("size", [16, 1024])
def test_items_drift_when_one_rises_and_not_by_chance(algorithm, size):
    rng = np.random.default_rng(0)

    def window(count, extra=0):
        return sketch_of(np.append(rng.zipf(1.3, count), np.zeros(extra, int)), algorithm, size)

    assert sum(judge(window(2000), window(n)).drifted for n in [5, 50, 500, 2000] * 15) <= 1
    assert judge(window(2000), window(2000, 600 if size == 16 else 25)).moved == ["shares"]


def test_many_small_changes_of_share_are_found_together():
    rng = np.random.default_rng(0)
    chances = np.tile([0.7, 1.3], 150) / 300
    sides = rng.choice(300, 6000), rng.choice(300, 6000, p=chances)
    assert judge(*(sketch_of(items, "space-saving", 512) for items in sides)).p_value < 1e-4


def test_items_that_a_small_sketch_does_not_list_are_not_taken_as_absent():
    items = np.random.default_rng(0).integers(50, size=(2, 50_000))
    found = drift(sketch_of(items[0], "misra-gries", 10), sketch_of(items[1], "misra-gries", 100))
    assert (found.change > 0.019, found.p_value) == (True, 1)


def test_weights_are_not_taken_for_a_number_of_records():
    rng = np.random.default_rng(0)

    def window(kinds=20):
        items, weights = rng.integers(kinds, size=2000), rng.lognormal(7, 1.5, 2000)
        return sketch_of(items, "space-saving", 64, [weights])

    assert sum(judge(window(), window()).drifted for _ in range(50)) <= 1
    assert judge(window(), window(8)).drifted
    assert not judge(window(), sketch_of(["a"] * 9, "space-saving", 64, [[0] * 9])).aspects
