"""Each test of a verdict beside a textbook's answer, so that no factor or correction is lost."""

import math

import numpy as np
import pytest
from scipy import stats

from sketchpipe.operators import create, drift
from sketchpipe.operators._analysis.drift import judge
from sketchpipe.operators._analysis.scatter import Scatter
from sketchpipe.operators._analysis.spread import spread_test
from sketchpipe.operators._analysis.verdict import Aspect, Verdict


def sketch_of(data, algorithm="covariance", size=64, **settings):
    sketch = create(algorithm, size, **settings)
    sketch.update(data)
    return sketch


def counted(counts):
    return sketch_of(np.repeat(np.arange(len(counts)), counts), "space-saving")


def white(count, dim, seed=0):
    """Rows whose mean is exactly 0 and whose sample covariance is exactly the identity."""
    rows = np.random.default_rng(seed).normal(size=(count, dim))
    return np.linalg.qr(rows - rows.mean(axis=0))[0] * math.sqrt(count - 1)


@pytest.mark.parametrize(("p_value", "moved"), [(0.01, ["mean"]), (0.0101, [])])
def test_a_p_value_at_the_level_is_drift(p_value, moved):
    verdict = Verdict({"mean": Aspect(p_value, 1, 1)})
    assert (verdict.drifted, verdict.moved) == (bool(moved), moved)


def test_a_p_value_is_never_zero():
    assert judge(counted([9000, 1]), counted([1, 9000])).p_value == 1e-300


def test_one_item_is_judged_by_a_g_test_with_yates_and_bonferronis_corrections():
    before, after = [0] + [100] * 20, [22] + [50] * 20
    table = [[side[0], sum(side[1:])] for side in (before, after)]
    expected = stats.chi2_contingency(table, lambda_="log-likelihood").pvalue * 21 / 0.15
    found = judge(counted(before), counted(after)).aspects["shares"]
    assert found.p_value == pytest.approx(expected, 1e-6, 0)


def test_the_effect_for_items_is_the_distance_of_the_shares_and_noise_is_its_usual_size():
    found = judge(counted([500, 300, 200]), counted([300, 400, 300])).aspects["shares"]
    assert found.effect == pytest.approx(math.sqrt(0.06))
    rng = np.random.default_rng(0)
    gaps = np.subtract(*rng.multinomial(1000, [0.4, 0.35, 0.25], (2, 5000))) / 1000
    assert found.noise == pytest.approx(math.sqrt(np.square(gaps).sum(axis=1).mean()), 0.03)


def test_items_that_changed_alike_are_listed_in_order_whichever_came_first():
    found = drift(*(sketch_of(list(items), "space-saving") for items in ("zyx", "cba")))
    assert [entry.item for entry in found.rose + found.fell] == list("abcxyz")


@pytest.mark.parametrize("standardize", [False, True])
def test_the_spread_is_judged_by_a_two_sided_f_test_with_a_quarter_of_the_degrees(standardize):
    dim = 3 if standardize else 1
    sides = white(401, dim), 2 * white(201, dim)
    verdict = judge(*(sketch_of(rows, center=True, standardize=standardize) for rows in sides))
    expected = 2 * stats.f.sf(4, 50, 100) * dim / 0.05
    assert verdict.aspects["spread"].p_value == pytest.approx(expected, 1e-6, 0)
    assert verdict.scale_change == pytest.approx(2)


def test_what_was_lost_may_belong_to_the_columns_that_are_not_skewed():
    # The second column's share is 0.001 and up to 0.1 more, and then 0.1.
    old = Scatter(9999, 1.0, np.diag(np.sqrt([0.9, 0.001])))
    new = Scatter(9999, 1.0, np.diag(np.sqrt([0.9, 0.1])))
    assert spread_test(old, new, np.array([0.9, 0.1]), np.array([100.0, 3])).p_value >= 1


def test_the_shape_is_judged_by_the_angle_of_its_largest_ratio_either_way_round():
    sides = [sketch_of(white(1001, 2) * np.sqrt(shares)) for shares in ([0.5, 0.5], [0.8, 0.2])]
    ratio = (0.5 + 1 / 64) / (0.2 + 1 / 64)
    z = (math.atan(math.sqrt(ratio)) - math.pi / 4) * math.sqrt(2000 / 2)
    for way in (1, -1):
        found = judge(*sides[::way]).aspects["shape"]
        assert found.effect == pytest.approx(math.log(ratio) / 2)
        assert found.p_value == pytest.approx(4 * stats.norm.sf(z) / 0.05, 1e-4, 0)


def test_a_small_wide_side_does_not_pass_for_a_moved_mean():
    sides = white(2000, 1), 5 * white(25, 1) + 1  # One standard error away.
    assert judge(*map(sketch_of, sides)).aspects["mean"].p_value > 0.2


def test_a_shift_in_weak_directions_shows_beside_a_strong_one():
    scales = np.array([10] + [1] * 19)
    sides = white(1000, 20) * scales, white(1000, 20, 1) * scales + (scales == 1) * 0.1
    assert "mean" in judge(*map(sketch_of, sides)).moved


def test_a_gap_along_a_direction_that_the_sketches_lost_is_judged_as_cautiously_as_without_loss():
    scales = np.array([3, 3, 2.9, 0.1, 0.1])
    sides = white(1000, 5) * scales, white(1000, 5, 1) * scales + [0, 0, 0.4, 0, 0]
    whole = judge(*(sketch_of(rows, center=True) for rows in sides))
    cut = judge(*(sketch_of(rows, size=2, center=True) for rows in sides))
    assert cut.aspects["mean"].p_value >= 0.9 * whole.aspects["mean"].p_value


def test_rows_with_means_of_either_sign_are_not_taken_for_skewed():
    rows = white(500, 2)
    signed, positive = (
        judge(sketch_of(rows + mean), sketch_of(rows + mean)).aspects["spread"].noise
        for mean in ([0.9876, -0.9876], [0.9876, 0.9876])
    )
    assert signed == pytest.approx(math.sqrt(4 * 2 / 499) / 2, 0.01)
    assert positive > 2 * signed
