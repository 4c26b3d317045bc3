"""A quick, seeded part of the benchmark of verdicts."""

from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def verdicts(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    from benchmarks import verdicts

    return verdicts


@pytest.mark.parametrize(("count", "draws"), [(5, 400), (50, 200), (500, 80), (5000, 40)])
def test_digits_from_one_source_are_seldom_called_drifted(verdicts, count, draws):
    rng = np.random.default_rng(0)
    assert max(verdicts.false_alarms(verdicts.digits(), count, draws, rng, 400)) <= 0.02


@pytest.mark.parametrize(("before", "after"), [(50, 50), (500, 50)])
def test_another_digit_is_found_as_often_as_by_mmd_on_the_raw_rows(verdicts, before, after):
    ours, theirs = verdicts.power(verdicts.digits(), before, after, 60, np.random.default_rng(0))
    assert ours >= theirs - 0.1 > 0.2


def test_other_items_are_found_as_often_as_by_mmd_on_the_raw_items(verdicts):
    rng = np.random.default_rng(0)
    other = np.arange(40_000) >= 30_000
    source = verdicts.Source("zipf", np.minimum(rng.zipf(1.3, 40_000), 5000) + other, other)
    ours, theirs = verdicts.power(source, 500, 500, 60, rng)
    assert ours >= theirs - 0.1 > 0.2


def test_a_moved_mean_a_wider_spread_and_a_rotation_of_digits_are_named(verdicts):
    assert verdicts.named_changes(verdicts.digits(), 500, 5, np.random.default_rng(0)) == [1, 1, 1]
