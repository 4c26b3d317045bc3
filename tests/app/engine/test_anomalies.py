import numpy as np
import pytest

from support.sensors import NAMES, sensors
from support.simulation.bench import Bench

ODD = [0, 0, 0, 9]


def plane(count, seed=0):
    """Rows close to the plane of the first two axes."""
    return (np.random.default_rng(seed).normal(size=(count, 4)) * [5, 5, 0.01, 0.01]).tolist()


def watched(**settings):
    return Bench("rows", anomaly_threshold=1.0, anomaly_rank=2, anomaly_warmup=50, **settings)


def test_a_row_off_the_subspace_is_reported_with_its_place_and_still_counts():
    bench = watched().send("a", *plane(300), [*plane(2), ODD], *plane(9)).work()
    (anomaly,) = bench.kafka.anomalies
    assert (anomaly.key, anomaly.offset, anomaly.index, anomaly.row) == ("a", 300, 2, ODD)
    assert anomaly.distance == pytest.approx(9, abs=0.01)
    assert bench.counts() == {"a": 312}


def test_a_row_is_scored_against_the_state_before_it_so_it_cannot_hide_itself():
    bench = watched().send("a", *plane(100)).work().restart()
    assert len(bench.send("a", [0, 0, 0, 1e6]).work().kafka.anomalies) == 1


def test_nothing_is_reported_during_a_keys_warm_up():
    bench = watched().send("a", *plane(300)).send("b", *plane(49), ODD).work()
    assert bench.kafka.anomalies == []


def test_a_new_window_is_scored_against_the_ones_before():
    bench = watched(window="1m")
    bench.send("a", *plane(30), timestamp=60_000).send("a", *plane(30, 1), timestamp=120_000).work()
    bench.restart().send("a", ODD, timestamp=240_000).work()
    assert [(anomaly.offset, anomaly.time_ms) for anomaly in bench.kafka.anomalies] == [
        (60, 240_000)
    ]


def test_sparse_rows_are_scored_and_reported_sparse():
    odd = {"indices": [3], "values": [9.0], "dim": 4}
    bench = watched().send("a", *plane(100)).work().send("a", odd, {**odd, "values": [0]}).work()
    assert [anomaly.row for anomaly in bench.kafka.anomalies] == [odd]


@pytest.mark.parametrize("settings", [{}, {"anomaly_rank": 3}, {"anomaly_rank": 10}])
@pytest.mark.parametrize("spread", [[1, 1, 1], [5, 5, 0.1], [9, 0.1, 0.1]])
def test_the_rank_fits_a_row_of_three_columns(settings, spread):
    rows = np.random.default_rng(0).normal(size=(200, 3)) * spread
    bench = Bench("rows", anomaly_threshold=3, **settings).send("a", rows.tolist()).work()
    last = bench.send("a", [1e6, -1e6, 1e6]).work().kafka.anomalies[-1]
    assert (last.offset, last.threshold) == (1, 3)
    assert last.rank < 3


def test_a_fixed_threshold_on_wide_rows_keeps_a_fixed_rank():
    rows = np.random.default_rng(0).normal(size=(200, 11)) * [50, *[1] * 10]
    bench = Bench("rows", anomaly_threshold=10).send("a", rows.tolist(), [1e3] * 11).work()
    assert [anomaly.rank for anomaly in bench.kafka.anomalies] == [10]


def test_an_anomaly_names_its_column_and_the_value_that_the_others_imply():
    bench = Bench("rows", standardize=True, anomaly_threshold=1, row_field=NAMES)
    rows, _ = sensors(400, one_in=0)
    true = rows[-1, 2]
    rows[-1, 2] += 600
    bench.send("a", *(dict(zip(NAMES, row, strict=True)) for row in rows.tolist())).work()
    (anomaly,) = bench.kafka.anomalies
    cause = anomaly.columns[0]
    assert (cause.index, cause.name, cause.value) == (2, "rpm", true + 600)
    assert cause.expected == pytest.approx(true, abs=60)
    assert cause.share > 0.99
