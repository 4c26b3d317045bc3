import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.app._tools.evaluate import generators
from sketchpipe.app._tools.evaluate.data import ItemData, RowData
from sketchpipe.app._tools.evaluate.items import ItemJudge
from sketchpipe.app._tools.evaluate.rows import MAX_GRAM_DIM, RowJudge
from sketchpipe.operators import create
from sketchpipe.schemas.errors import ConfigError

DIMS = [30, MAX_GRAM_DIM + 1]


def fed(algorithm, size, *data, **settings):
    sketch = create(algorithm, size, **settings)
    sketch.update(*data)
    return sketch


@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [("fd", {"center": True, "block": 4}), ("robust-fd", {"block": 4}), ("hashing", {"seed": 1})],
)
def test_row_errors_match_their_definitions(dim, form, algorithm, settings):
    rng = np.random.default_rng(0)
    rows = np.zeros((60, dim))
    rows[:, :25] = rng.normal(2, 1, (60, 25)) * (rng.random((60, 25)) < 0.5)
    center = settings.get("center", False)
    sketch = fed(algorithm, 8, rows, **settings)
    found = RowJudge(RowData("rows", form(rows)), 3, center).errors(sketch)

    # Every column past these is zero, and so acts like the last of them.
    a, b = (rows - center * rows.mean(axis=0))[:, :30], sketch.matrix()[:, :30]
    weights = np.linalg.svd(a, compute_uv=False) ** 2
    gap = np.linalg.norm(a.T @ a - b.T @ b - sketch.shift * np.eye(30), 2)
    top = np.linalg.svd(b)[2][:3]
    assert found["covariance_error"] == pytest.approx(gap / weights.sum(), rel=1e-4)
    lost = np.square(a - a @ top.T @ top).sum()
    assert found["projection_error"] == pytest.approx(lost / weights[3:].sum())
    if algorithm == "hashing":
        assert found["bound"] is None
    else:
        assert found["bound"] == pytest.approx(sketch.shifted_error_bound / weights.sum())


@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("scale", [1e-100, 1, 1e99])
def test_an_exact_sketch_of_few_directions_has_no_error_and_no_projection_error(dim, scale):
    rows = scale * np.eye(3, dim)
    found = RowJudge(RowData("rows", rows), 10).errors(fed("fd", 8, rows))
    assert (found["covariance_error"], found["projection_error"]) == (0, None)


def test_wide_rows_are_judged_without_a_dense_matrix():
    rows = generators.sparse(count=400, dim=40_000, non_zeros=10)
    sketch = fed("sparse-fd", 12, rows, seed=0)
    sketch.matrix()
    tracemalloc.start()
    try:
        found = RowJudge(RowData("wide", rows), 10).errors(sketch)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < found["covariance_error"] <= found["bound"]
    assert peak < 8 * 400 * 40_000 / 3


def judged(algorithm, share):
    """Item a loses its counter in the first batch, and item c in the second."""
    data = ItemData("items", list("abcda"), np.array([5.0, 60, 15, 10, 45]))
    sketch = create(algorithm, 2)
    for batch in data.batches(4):
        sketch.update(*batch)
    return [sketch.estimate(item) for item in "abc"], ItemJudge(data, share).errors(sketch)


def test_item_errors_match_a_worked_example():
    estimates, found = judged("misra-gries", share=0.1)
    assert estimates == [45, 60, 0]
    assert found == pytest.approx(
        {
            "recall": 2 / 3,
            "precision": 1,
            "relative_error": (5 / 50 + 0 / 60 + 15 / 15) / 3,
            "largest_error": 15 / 135,
            "bound": 15 / 135,
        }
    )


def test_an_overestimate_above_the_share_lowers_precision():
    estimates, found = judged("space-saving", share=0.4)
    assert (estimates[:2], found["recall"], found["precision"]) == ([55, 60], 1, 0.5)


def test_an_item_exactly_at_the_share_is_not_heavy():
    data = ItemData("items", ["a", "b"], np.array([29.0, 71]))
    assert ItemJudge(data, 0.29).facts["heavy_hitters"] == 1


def test_data_without_weight_is_refused():
    with pytest.raises(ConfigError, match="all zero"):
        RowJudge(RowData("rows", np.zeros((3, 2))), 1)
    with pytest.raises(ConfigError, match="all the same"):
        RowJudge(RowData("rows", np.full((3, 2), 0.1)), 1, center=True)
    with pytest.raises(ConfigError, match="all zero"):
        ItemJudge(ItemData("items", ["a"], np.zeros(1)), 0.1)
