"""`covariance` against exact arithmetic and scikit-learn."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from sketchpipe.app._worker.preflight import max_dim
from sketchpipe.operators import SketchError, create, loads, merge_all
from sketchpipe.schemas._answers.scores import subspace_of
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.summaries import summarize

pytestmark = pytest.mark.filterwarnings("error")


def in_pieces(rows, rng, **settings):
    """By way of uneven batches, several sketches, bytes and merges."""
    parts = [create("covariance", **settings) for _ in range(4)]
    for batch in np.split(rows, np.sort(rng.integers(len(rows), size=12))):
        parts[rng.integers(4)].update(batch)
    parts[0].merge(parts.pop())
    return merge_all(loads(part.to_bytes()) for part in parts)


def correlated(rng, n, dim):
    return rng.normal(size=(n, dim)) @ rng.normal(size=(dim, dim))


def exact_correlations(rows):
    columns = [[Fraction(value) for value in column] for column in rows.T]
    means = [sum(column) / len(column) for column in columns]
    moved = np.array(columns) - np.array(means)[:, None]
    largest = np.abs(moved).max(axis=1)
    unit = (moved / largest[:, None]).astype(float)
    norms = np.linalg.norm(unit, axis=1)
    return unit @ unit.T / np.outer(norms, norms), norms * largest.astype(float)


@pytest.mark.parametrize("seed", range(25))
def test_each_entry_is_accurate_whatever_the_scales_and_offsets(seed):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.uniform(-290 if seed % 2 else -20, 80, 5)
    rows = (correlated(rng, 60, 5) + 10.0 ** rng.uniform(0, 14, 5)) * scales
    rows[:20, 0] = rows[0, 0]  # Constant in some pieces only.
    sketch = in_pieces(rows, rng, standardize=True)
    correlations, norms = exact_correlations(rows)
    assert sketch.correlation_matrix() == pytest.approx(correlations, abs=1e-13)
    assert sketch.scale == pytest.approx(norms / np.sqrt(60), rel=1e-13, abs=0)
    expected = correlations * np.outer(norms, norms)
    assert sketch.scatter_matrix() == pytest.approx(expected, rel=1e-9, abs=1e-300)
    kept = sketch.matrix()
    assert np.linalg.norm(60 * correlations - kept.T @ kept, 2) <= sketch.error_bound
    assert sketch.error_bound < 1e-10 * sketch.scatter


@pytest.mark.parametrize("constant", [False, True])
def test_standardized_it_matches_scikit_learn_after_merges(constant):
    rng = np.random.default_rng(1)
    rows = correlated(rng, 9000, 6) * [1, 3e3, 1e-4, 50, 1e7, 2] + [20, 1e5, 0, 3e3, 1.8e12, 0]
    if constant:
        rows[:, 5] = 0.1
    sketch = in_pieces(rows, rng, standardize=True)
    scaler = StandardScaler().fit(rows)
    pca = PCA(3, svd_solver="full").fit(scaler.transform(rows))
    values, components, ratios = sketch.spectrum(3)
    assert sketch.mean == pytest.approx(scaler.mean_, rel=1e-6)
    assert sketch.scale == pytest.approx(scaler.scale_, rel=1e-6)
    assert values == pytest.approx(pca.singular_values_, rel=1e-6)
    assert components == pytest.approx(pca.components_, abs=1e-6)
    assert ratios == pytest.approx(pca.explained_variance_ratio_, abs=1e-6)
    assert len(sketch.spectrum().components) == 6 - constant

    scaled = scaler.transform(rows)
    distances = np.linalg.norm(scaled - pca.inverse_transform(pca.transform(scaled)), axis=1)
    for subspace in (sketch.subspace(3), subspace_of(summarize(sketch, 3))):
        for given in (rows, csr_array(rows)):
            assert subspace.transform(given) == pytest.approx(pca.transform(scaled), abs=1e-6)
            assert subspace.score(given).distance == pytest.approx(distances, abs=1e-6)
        assert subspace.score(rows).ratio.mean() == pytest.approx(1)


@pytest.mark.parametrize("unit", [1, 1e6], ids=["milliseconds", "nanoseconds"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_week_of_timestamps_hides_no_sensor(unit, place):
    rng = np.random.default_rng(2)
    times = np.linspace(1.797e12, 1.797e12 + 604_800e3, 5000) * unit
    sensors = rng.normal(size=(5000, 1)) * [3, 2, 1] + 0.1 * rng.normal(size=(5000, 3))
    rows = np.insert(sensors, place, times, axis=1)
    sketch = in_pieces(rows, rng, center=True, epsilon=0.1, rank=2)
    # Beside so large a column, the other directions are those of what a line in time leaves.
    line = np.vander(np.linspace(-1, 1, 5000), 2)
    left = sensors - line @ np.linalg.lstsq(line, sensors, rcond=None)[0]
    weak = np.linalg.svd(left, compute_uv=False)
    assert sketch.spectrum().singular_values[1:] == pytest.approx(weak, rel=1e-9)
    odd = rows[7] + np.insert([0, 0, 10], place, 0)  # 100 times the noise.
    assert sketch.score(odd, 2).ratio > 3000
    if unit == 1:  # In nanoseconds a row's own round-off is near the noise.
        assert (sketch.score(rows, 2).distance ** 2).sum() <= 1.1 * (weak[1:] ** 2).sum()


def test_a_row_far_from_a_narrow_column_has_finite_scores():
    sketch = create("covariance", standardize=True)
    sketch.update(np.random.default_rng(0).normal(size=(50, 3)) * 1e-250)
    assert np.isfinite(sketch.score([1e100, -1e100, 0], 1)).all()


def test_rows_that_never_vary_have_no_components():
    sketch = create("covariance", standardize=True)
    sketch.update([[0.1, 7]] * 3)
    assert (sketch.scatter, sketch.error_bound, sketch.scale.tolist()) == (0, 0, [1, 1])
    assert summarize(sketch)["components"] == []
    assert sketch.score([0.1, 9]).distance == [2]


def test_a_worker_admits_no_row_that_is_too_long_for_it():
    stream = parse_config({"streams": {"rows": {"standardize": True}}}).streams["rows"]
    assert max_dim(stream, "snapshots", 90 * 2**20) == 2048


def test_what_it_cannot_do_is_refused_with_the_cause():
    with pytest.raises(SketchError, match="at most 2,048 values, not 2,049; use lean-fd"):
        create("covariance").update(np.ones(2049))
    with pytest.raises(SketchError, match="center cannot be false"):
        create("covariance", standardize=True, center=False)
    with pytest.raises(SketchError, match="does not apply to lean-fd, only to covariance"):
        create("lean-fd", standardize=True)
    with pytest.raises(SketchError, match="different standardize"):
        create("covariance", center=True).merge(create("covariance", standardize=True))
