"""The table that `sketchpipe anomalies` prints."""

import msgspec

from sketchpipe.app._cli.anomalies import _cells
from support.sensors import sensors
from support.simulation.bench import Bench


def test_the_mahalanobis_distance_is_shown_for_the_rows_that_have_one():
    bench = Bench("rows", standardize=True, anomaly_quantile=0.99)
    found = bench.send("a", sensors(200)[0].tolist()).work().kafka.anomalies[-1]
    anomaly = msgspec.to_builtins(found)
    assert _cells(anomaly, ["mahalanobis"])[2] == f"{found.mahalanobis:.4g}"
    assert _cells(anomaly | {"mahalanobis": None}, ["mahalanobis"])[2] == ""
