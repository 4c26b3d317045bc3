import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import SketchError, create

pytestmark = pytest.mark.filterwarnings("error")

forms = pytest.mark.parametrize("form", [np.asarray, csr_array])
ROWS = np.random.default_rng(0).normal(size=(200, 8)) * 0.6 ** np.arange(8) + 3


def sketch_of(rows, **settings):
    sketch = create("lean-fd", 8, **settings)
    sketch.update(rows)
    return sketch


@forms
@pytest.mark.parametrize("center", [False, True])
def test_scores_and_coordinates_match_an_exact_svd(form, center):
    left, values, _ = np.linalg.svd(ROWS - center * ROWS.mean(axis=0), full_matrices=False)
    sketch = sketch_of(ROWS, center=center)
    distance, leverage, ratio = sketch.score(form(ROWS), rank=3)
    assert distance == pytest.approx(np.linalg.norm((left * values)[:, 3:], axis=1))
    assert leverage == pytest.approx((left[:, :3] ** 2).sum(axis=1))
    assert ratio.mean() == pytest.approx(1)
    assert np.abs(sketch.transform(form(ROWS))) == pytest.approx(np.abs(left * values))
    assert (sketch.subspace().mean is not None) == center


@forms
def test_a_small_distance_survives_a_large_offset(form):
    sketch = sketch_of([[1e9, 1e9], [1e9 + 2, 1e9]], center=True)
    assert sketch.score(form([[1e9 + 5, 1e9 + 0.5]])).distance == pytest.approx([0.5])


@forms
@pytest.mark.parametrize("seen", [[0, 0], [1e-300, 0], [1, 0], [1e100, 0]])
def test_scores_are_finite_though_nothing_was_left_over(form, seen):
    scores = sketch_of(seen).score(form([[1e100, 1e100], seen]))
    assert np.isfinite(scores).all()
    assert scores.ratio[0] > 1e6 > 1 > scores.ratio[1]


def test_a_subspace_never_changes():
    sketch = sketch_of(ROWS[:2])
    subspace = sketch.subspace(5)
    sketch.update(ROWS)
    assert subspace.transform(ROWS[0]).shape == (1, subspace.rank) == (1, 2)
    assert subspace.score([]).ratio.shape == (0,)
    with pytest.raises(ValueError, match="read-only"):
        subspace.components[0] = 0
    with pytest.raises(AttributeError):
        subspace.residual = 0


@forms
@pytest.mark.parametrize(
    ("row", "cause"), [([1, 2, 3], "dimension 3"), ([1, np.nan], "row 0 has nan at index 1")]
)
def test_bad_rows_are_refused_as_in_an_update(form, row, cause):
    subspace = sketch_of([1, 2]).subspace()
    for apply in (subspace.score, subspace.transform):
        with pytest.raises(SketchError, match=cause):
            apply(form([row]))


def test_an_empty_sketch_has_no_subspace():
    with pytest.raises(SketchError, match="no rows"):
        create("fd").subspace()
