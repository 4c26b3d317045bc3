"""The published findings, at the papers' scale and row by row."""

from itertools import pairwise

import pytest

from sketchpipe.app._tools.evaluate.generators import generate
from sketchpipe.app._tools.evaluate.plan import Contender, Plan
from sketchpipe.app._tools.evaluate.rows import RowJudge
from sketchpipe.app._tools.evaluate.run import evaluate

FALLING_ALPHA = ["fd", *(f"alpha-fd:alpha={alpha}" for alpha in (0.6, 0.2)), "isvd"]
SAMPLING = ["norm-sampling", "priority-sampling", "varopt"]
PROJECTION = ["random-projection", "fast-jlt", "hashing", "osnap"]


def results(data, labels, **plan):
    plan = Plan(contenders=[Contender.parse(label) for label in labels], sizes=[20], **plan)
    return {result["label"]: result for result in evaluate(generate(data), plan).results}


@pytest.fixture(scope="module")
def family():
    return results("random-noisy", FALLING_ALPHA, block=1)


@pytest.mark.parametrize(
    ("signal", "published"), [(10, 8.79), (20, 11.82), (30, 15.39), (50, 21.62)]
)
def test_random_noisy_has_the_published_numeric_rank(signal, published):
    facts = RowJudge(generate("random-noisy", signal=signal), rank=10).facts
    assert facts["numeric_rank"] == pytest.approx(published, rel=0.05)


def test_error_falls_as_alpha_falls(family):
    errors = [family[label]["covariance_error"] for label in FALLING_ALPHA]
    assert all(earlier > later for earlier, later in pairwise(errors)), errors


def test_frequent_directions_beats_sampling_and_projection_at_equal_size(family):
    others = results("random-noisy", SAMPLING + PROJECTION, runs=3)
    worst = max(result["covariance_error"] for result in family.values())
    assert worst < min(result["covariance_error"] for result in others.values())


def test_isvd_misses_a_sudden_shift_that_the_others_follow():
    found = results("adversarial", ["isvd", "alpha-fd:alpha=0.2"], block=1)
    assert found["isvd"]["covariance_error"] > 0.05
    assert found["alpha-fd:alpha=0.2"]["covariance_error"] <= 0.005
