import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import SketchError, create
from sketchpipe.operators._analysis.rank import suited_rank


def factors(rank, dim, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    loadings = np.linalg.qr(rng.normal(size=(dim, rank)))[0].T * np.linspace(2, 1, rank)[:, None]
    return rng.normal(size=(2000, rank)) @ loadings + noise * rng.normal(size=(2000, dim))


def sketch_of(rows, algorithm="covariance", **settings):
    sketch = create(algorithm, center=True, **settings)
    sketch.update(rows)
    return sketch


@pytest.mark.parametrize("seed", range(10))
def test_a_lone_faulty_column_comes_first_and_correcting_it_takes_off_its_share(seed):
    rows = factors(3, 6, seed) * np.geomspace(1, 1e5, 6) + 50
    subspace = sketch_of(rows, standardize=True).subspace(3)
    for column in range(6):
        row = rows[column].copy()
        row[column] += 1000 * subspace.scale[column]
        cause = subspace.causes(csr_array([row]) if column % 2 else row)[0]
        assert (cause.index, cause.value) == (column, row[column])
        before = subspace.score(row).distance
        row[column] = cause.expected
        assert 1 - (subspace.score(row).distance / before) ** 2 == pytest.approx(cause.share)


@pytest.mark.parametrize("seed", range(5))
def test_at_full_rank_leverage_expects_what_a_regression_on_the_other_columns_does(seed):
    rows = factors(2, 6, seed) + 50
    row = rows[0] + 2 * np.eye(6)[seed]
    cause = sketch_of(rows, standardize=True).subspace(6).causes(row, "leverage")[0]
    others = np.insert(np.delete(rows, seed, axis=1), 0, 1, axis=1)
    fitted = others[0] @ np.linalg.lstsq(others, rows[:, seed], rcond=None)[0]
    assert (cause.index, cause.expected) == (seed, pytest.approx(fitted))


def test_leverage_is_laid_to_the_columns_along_which_the_row_is_far_out():
    subspace = sketch_of(np.diag([100.0, 1, 0.1]).tolist() + (-np.diag([100, 1, 0.1])).tolist())
    subspace = subspace.subspace(2)
    (cause,) = subspace.causes([100, 3, 50], "leverage")
    assert cause == pytest.approx((1, 3, 0, 0.9))
    assert subspace.causes([100, 3, 50])[0].index == 2
    assert subspace.causes([0, 0, 0]) == subspace.causes([0, 0, 0], "leverage") == []
    with pytest.raises(SketchError, match="takes one row, not 3"):
        subspace.causes(np.eye(3))
    with pytest.raises(SketchError, match="by must be"):
        subspace.causes([1, 2, 3], "size")


@pytest.mark.parametrize("algorithm", ["covariance", "lean-fd"])
@pytest.mark.parametrize(("rank", "dim"), [(1, 2), (1, 3), (2, 3), (2, 6), (4, 8), (15, 60)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_suited_rank_is_the_number_of_factors(algorithm, rank, dim, noise):
    rows = factors(rank, dim, noise=noise)
    assert suited_rank(*sketch_of(rows, algorithm).spectrum()) == rank
    with_a_constant = np.insert(rows, 1, 7.0, axis=1)
    assert suited_rank(*sketch_of(with_a_constant, algorithm).spectrum()) == rank


def test_the_suited_rank_leaves_a_direction_out_and_has_a_limit():
    assert suited_rank(*sketch_of([[1.0], [2]]).spectrum()) == 0
    assert suited_rank(*sketch_of([[1, 2], [1, 2]]).spectrum()) == 0
    noise = np.random.default_rng(0).normal(size=(500, 200))
    assert suited_rank(*sketch_of(noise).spectrum()) == 32
    assert suited_rank(*sketch_of(noise, "lean-fd", size=8).spectrum()) == 7
