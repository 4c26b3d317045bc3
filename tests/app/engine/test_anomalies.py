import numpy as np
import pytest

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
