"""The quick ways to count items give the very bytes of the plain way."""

import numpy as np
import pytest

from sketchpipe.operators import SketchError, create
from sketchpipe.operators._items.exact import ExactCounters
from sketchpipe.operators._shared.coded import Coded


def counted(algorithm, items, weights=None):
    sketch = create(algorithm, size=20)
    sketch.update(items, weights)
    return sketch


@pytest.mark.parametrize("algorithm", ["space-saving", "misra-gries"])
def test_exact_counters_are_written_as_the_sketch_writes_them(algorithm):
    exact, rng = ExactCounters(create(algorithm, size=20)), np.random.default_rng(0)
    for distinct, more in ((20, 70_000), (1, 0), (16, 200), (2, 3)):
        names = ["", "é" * 200, *map(str, range(18))][:distinct]
        items = [*names, *map(names.__getitem__, rng.integers(distinct, size=more))]
        assert exact.to_bytes(items) == counted(algorithm, items).to_bytes()
    assert exact.to_bytes(list(map(str, range(21)))) is None


def test_count_min_has_no_exact_counters():
    assert ExactCounters(create("count-min", size=20)).to_bytes(["x"]) is None


@pytest.mark.parametrize("values", [["a", "unused", "b", "c"], ["a", "b", "a", "c"], [1, 2, 3, 4]])
@pytest.mark.parametrize("weights", [None, [1, 2, 3, 4, 5.5]])
def test_a_coded_column_counts_as_its_list(values, weights):
    column = Coded(values, np.array([0, 0, 2, 3, 2]))
    assert list(column) == [values[n] for n in (0, 0, 2, 3, 2)]
    expected = counted("space-saving", list(column), weights).to_bytes()
    assert counted("space-saving", column, weights).to_bytes() == expected


def test_a_coded_column_is_checked_too():
    with pytest.raises(SketchError, match="not float"):
        counted("space-saving", Coded(["a", 1.5], np.array([0, 1])))
