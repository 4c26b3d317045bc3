"""A quick, seeded part of the benchmark of the monitor."""

import math
from pathlib import Path

import pytest

from sketchpipe.app._monitor import history, stretches
from support.monitoring import MemoryMonitorStore


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    from benchmarks import monitor

    return monitor


def test_the_key_with_a_new_topic_is_ranked_first_and_alerted_within_three_windows(benchmark):
    found = benchmark.new_topic(MemoryMonitorStore(), *benchmark.two_topics(48), 15, 24, seed=0)
    assert (found.windows <= 3, found.ranked_first, found.false_alerts) == (True, True, 0)


def test_a_false_alert_before_the_change_is_not_taken_for_its_finding(benchmark, monkeypatch):
    given = iter([0.0, 2.0, 2.0] + [0.0] * 7)
    monkeypatch.setattr(history, "scores", lambda *_: {"mean": next(given)})
    monkeypatch.setattr(stretches, "is_ready", lambda *_: True)
    found = benchmark.new_topic(MemoryMonitorStore(), *benchmark.two_topics(8), 1, 8, seed=0)
    assert (found.windows, found.false_alerts) == (math.inf, 1)


def test_autocorrelated_sensors_with_a_daily_cycle_seldom_alert(benchmark):
    assert benchmark.false_alerts(MemoryMonitorStore(), 24, 2, 24, center=True, size=8) <= 1


def test_a_fault_among_such_sensors_is_found(benchmark):
    trial = benchmark.Trial(MemoryMonitorStore(), 24, standardize=True)
    for window, rows in enumerate(benchmark.sensor_windows(4, 33, 24, seed=1)):
        rows["3"][:, 0] += 30 * (window >= 30)
        trial.judge(rows)
    assert (trial.fired(), trial.first()) == (["3"], "3")
