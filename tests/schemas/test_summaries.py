"""What a summary warns of."""

import numpy as np
import pytest

from sketchpipe.operators import algorithms, create
from sketchpipe.schemas.summaries import summarize
from support.sensors import NAMES, sensors

ROWS = [name for name, cls in algorithms().items() if cls.kind == "rows"]


def fed(algorithm, data, **settings):
    seed = {"seed": 0} if "seed" in algorithms()[algorithm].options else {}
    sketch = create(algorithm, **settings, **seed)
    sketch.update(data)
    return sketch


@pytest.mark.parametrize("algorithm", ROWS)
def test_a_column_that_swamps_the_rest_is_named_with_standardize(algorithm):
    rows, _ = sensors(200)
    (warning,) = summarize(fed(algorithm, rows), columns=NAMES)["warnings"]
    assert warning.startswith("column 'pressure' holds 99.9")
    assert "use standardize" in warning
    even = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    assert "warnings" not in summarize(fed(algorithm, even))


def test_timestamps_beside_sensors_draw_the_warning_unless_standardized():
    rows = np.insert(sensors(500)[0][:, :3], 0, np.linspace(1.797e12, 1.7976e12, 500), axis=1)
    (warning,) = summarize(fed("lean-fd", rows, center=True, epsilon=0.1, rank=2))["warnings"]
    assert "the column at index 0 holds 99.99% of the variance" in warning
    assert warning.endswith("use standardize, with the algorithm covariance")
    assert "warnings" not in summarize(fed("covariance", rows, standardize=True))


def test_fewer_than_asked_for_is_explained():
    rows = np.random.default_rng(0).normal(size=(200, 50))
    for data, algorithm, what in [
        (rows, "lean-fd", "directions"),
        (range(99), "count-min", "items"),
    ]:
        assert summarize(fed(algorithm, data, size=32), 100)["warnings"] == [
            f"top is 100, but size is 32: raise size for more {what}"
        ]
    assert "warnings" not in summarize(fed("space-saving", range(9), size=32), 100)
    narrow = fed("lean-fd", rows[:, :5])
    assert summarize(narrow, 6)["warnings"] == ["top is 6, but the sketch has only 5 directions"]
    assert "warnings" not in summarize(narrow) | summarize(narrow, 5)


@pytest.mark.filterwarnings("error")
def test_the_library_warns_only_of_a_rank_that_was_given():
    narrow = fed("lean-fd", np.eye(5))
    assert narrow.score(np.eye(5)).leverage == pytest.approx(1)
    assert narrow.transform(np.eye(5), 5).shape == (5, 5)
    with pytest.warns(UserWarning, match="rank is 6, but the sketch has only 5") as caught:
        narrow.transform(np.eye(5), rank=6)
    assert caught[0].filename == __file__
