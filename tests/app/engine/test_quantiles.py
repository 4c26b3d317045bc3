"""`anomaly_quantile`: the faults that it catches, and how many sound rows it reports."""

import tracemalloc

import numpy as np
import pytest

from sketchpipe.app._engine.quantiles import History
from sketchpipe.app._engine.scorer import Scorer
from support.sensors import sensors
from support.simulation.bench import Bench

COUNT, WARM_UP, RECORD_ROWS = 10_000, 100, 50


def watched(quantile=0.99, **settings):
    return Bench("rows", standardize=True, anomaly_quantile=quantile, **settings)


def records(rows):
    return [part.tolist() for part in np.split(rows, len(rows) // RECORD_ROWS)]


def reported(bench, rows, restart_every=None):
    """The anomalies, by row."""
    for part in np.split(rows, len(rows) // restart_every if restart_every else 1):
        bench.send("a", *records(part)).work().restart()
    return {each.offset * RECORD_ROWS + each.index: each for each in bench.kafka.anomalies}


@pytest.mark.parametrize(("seed", "restart_every"), [*((n, None) for n in range(3)), (0, 100)])
def test_faults_of_six_sensors_are_caught_and_named_with_few_false_alarms(seed, restart_every):
    rows, faults = sensors(COUNT, seed)
    found = reported(watched(), rows, restart_every)
    assert {row: found[row].columns[0].index for row in faults.keys() & found.keys()} == faults
    assert len(found.keys() - faults.keys()) < 0.005 * COUNT
    assert {each.rank for each in found.values()} == {2}
    assert all(each.mahalanobis > each.threshold for each in found.values())


def test_a_fault_in_a_quiet_sensor_is_caught_where_a_plain_distance_misses_it():
    rng, faults = np.random.default_rng(0), np.arange(199, 3000, 200)
    noise = np.array([0.02, 0.05, 0.1, 0.1, 0.4, 0.4])
    loadings = [[1, 0.7, 0, -0.7, 1, 0.3], [0, 0.7, 1, 0.7, -0.3, 1]]
    rows = rng.normal(size=(3000, 2)) @ loadings + noise * rng.normal(size=(3000, 6))
    rows[faults, 1] += 20 * noise[1]
    assert np.isin(faults, list(reported(watched(), rows))).all()
    for plain in ({"anomaly_score": "ratio"}, {"anomaly_rank": 2}):
        found = reported(watched(**plain), rows)
        assert np.isin(faults, list(found)).mean() < 0.5
        assert {each.mahalanobis for each in found.values()} == {None}


def test_the_mahalanobis_distance_is_the_textbook_one():
    rows, _ = sensors(WARM_UP, one_in=0)
    odd = rows[0] + [0, 30_000, 0, 0, 0, 0]
    (found,) = watched().send("a", rows.tolist(), odd.tolist()).work().kafka.anomalies
    moved = (odd - rows.mean(axis=0)) / rows.std(axis=0)
    assert found.mahalanobis**2 == pytest.approx(
        moved @ np.linalg.solve(np.corrcoef(rows.T), moved)
    )


def test_a_change_in_a_column_that_was_constant_is_caught_and_named():
    rows = np.column_stack([sensors(500, one_in=0)[0], np.full(500, 7.0)])
    rows[400, 6] += 0.05
    cause = reported(watched(), rows)[400].columns[0]
    assert (cause.index, cause.expected) == (6, pytest.approx(7))


@pytest.mark.parametrize("score", ["distance", "leverage", "ratio"])
@pytest.mark.parametrize(("quantile", "degrees"), [(0.99, None), (0.99, 4), (0.9, 4)])
def test_the_share_reported_follows_the_quantile_whatever_the_tails(score, quantile, degrees):
    rows, _ = sensors(COUNT if quantile > 0.9 else 3000, 0, 0, degrees)
    share = len(reported(watched(quantile, anomaly_score=score), rows)) / (len(rows) - WARM_UP)
    assert 0.7 < share / (1 - quantile) < 1.2


def test_with_heavy_tails_and_constant_restarts_the_threshold_is_not_wild():
    rows, _ = sensors(COUNT, one_in=0, degrees=4)
    assert 0.01 < len(reported(watched(), rows, restart_every=100)) / COUNT < 0.035


def test_each_key_has_its_own_threshold_and_borrows_the_tail_after_a_restart():
    rows, _ = sensors(COUNT, one_in=0, degrees=3)
    bench = Bench("rows", algorithm="covariance", center=True, anomaly_quantile=0.99)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    keys = [f"key{n}" for n in range(20)]
    for half in np.split(rows, 2):
        bench.restart().kafka.anomalies.clear()
        for n, (key, part) in enumerate(zip(keys, np.split(half, 20), strict=True)):
            bench.send(key, *records(part * 2.0**n))
        bench.work()
    # With a Gaussian tail alone, 3% would be reported.
    assert 0.005 < len(bench.kafka.anomalies) / (COUNT / 2) < 0.018
    assert len({each.key for each in bench.kafka.anomalies}) > 12


def test_a_new_window_goes_on_with_the_scores_of_the_last():
    rows, faults = sensors(COUNT)
    bench = watched(window="1m")
    for minute, part in enumerate(np.split(rows, 40)):
        bench.send("a", *records(part), timestamp=60_000 * minute).work()
    found = {each.offset * RECORD_ROWS + each.index for each in bench.kafka.anomalies}
    assert len(found & faults.keys()) >= 0.9 * len(faults)
    assert len(found) < 0.012 * COUNT


def test_rows_that_repeat_are_not_reported_and_the_first_that_differs_is():
    for usual in ([[1, 2, 3]], [[1, 2, 3], [2, 2, 5], [1, 2, 4], [0, 2, 3]]):
        bench = watched().send("a", usual * 500, [1, 30, 3]).work()
        assert [(each.offset, each.columns[0].index) for each in bench.kafka.anomalies] == [(1, 1)]


def test_the_memory_charged_for_a_key_covers_what_it_holds():
    stream = watched().config.streams["rows"]
    sketch, pool = stream.new_sketch(), History(0.99)
    sketch.update(sensors(200)[0])
    Scorer(stream, sketch, pool)  # Imports and caches are not a key's.
    tracemalloc.start()
    try:
        scorers = [Scorer(stream, sketch, History(0.99, pool)) for _ in range(200)]
        held = tracemalloc.get_traced_memory()[0] / 200
    finally:
        tracemalloc.stop()
    assert 0.9 * held < scorers[0].nbytes + History.nbytes < 1.5 * held


def test_a_high_quantile_remembers_enough_scores_to_see_its_tail():
    # At 0.9999 the ten large scores of 50,000 decide the threshold, however long ago they came.
    history = History(0.9999)
    history.add(np.full(10, 100.0))
    for _ in range(50):
        history.add(np.full(1000, 0.5))
    assert history.threshold() >= 100
