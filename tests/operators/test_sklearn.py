import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sketchpipe.operators.sklearn import SketchPCA

ROWS = np.random.default_rng(0).normal(size=(500, 12)) @ np.tri(12) * np.geomspace(1, 9, 12) + 5


@pytest.mark.parametrize("settings", [{}, {"standardize": True}, {"algorithm": "lean-fd"}])
def test_it_passes_check_estimator(settings):
    results = estimator_checks.check_estimator(SketchPCA(**settings), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform_pandas",
    ],
)
def test_it_passes_the_checks_of_feature_names(check):
    getattr(estimator_checks, check)("SketchPCA", SketchPCA(2))


@pytest.mark.parametrize("standardize", [False, True])
def test_in_batches_of_any_length_it_is_pca(standardize):
    ours, pca = SketchPCA(3, standardize=standardize), PCA(3)
    theirs = make_pipeline(StandardScaler(with_std=standardize), pca).fit(ROWS)
    for batch in np.split(ROWS, [1, 3, 200]):
        assert ours.partial_fit(batch).transform(batch).shape == (len(batch), 3)
    for name in ("components", "singular_values", "explained_variance", "explained_variance_ratio"):
        assert getattr(ours, f"{name}_") == pytest.approx(getattr(pca, f"{name}_"), abs=1e-8)
    coordinates = ours.transform(csr_array(ROWS))
    assert coordinates == pytest.approx(theirs.transform(ROWS), abs=1e-8)
    assert ours.inverse_transform(coordinates) == pytest.approx(
        theirs.inverse_transform(coordinates)
    )
    assert (ours.n_samples_seen_, ours.fit(ROWS[:9]).n_samples_seen_) == (500, 9)


def test_without_centring_it_is_a_truncated_svd():
    ours, theirs = SketchPCA(2, center=False).fit(ROWS), TruncatedSVD(2, algorithm="arpack")
    assert ours.transform(ROWS) == pytest.approx(theirs.fit_transform(ROWS))


def test_wide_rows_are_sketched_within_the_bound():
    rows = np.random.default_rng(0).normal(size=(400, 600)) / np.arange(1, 601)
    ours = SketchPCA(5).fit(rows)
    errors = PCA(5, svd_solver="full").fit(rows).singular_values_ ** 2 - ours.singular_values_**2
    assert ours.sketch_.algorithm == "lean-fd"
    assert 0 < errors.max() <= ours.error_bound_ < 0.01 * ours.sketch_.scatter


def test_components_beyond_the_rank_are_orthonormal_and_follow_a_merge():
    ours = SketchPCA(4).fit(ROWS[:2])
    assert ours.components_ @ ours.components_.T == pytest.approx(np.eye(4))
    assert ours.explained_variance_ratio_ == pytest.approx([1, 0, 0, 0])
    ours.sketch_.merge(SketchPCA(4).fit(ROWS[2:]).sketch_)
    assert ours.components_ == pytest.approx(PCA(4).fit(ROWS).components_)


def test_frames_come_out_named():
    frame = pd.DataFrame(ROWS[:, :3], columns=["a", "b", "c"])
    result = SketchPCA(2).set_output(transform="pandas").fit_transform(frame)
    assert list(result.columns) == ["sketchpca0", "sketchpca1"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"n_components": 13}, "above n_features = 12"),
        ({"n_components": 5, "size": 4}, "above size = 4"),
        ({"n_components": 0.9}, "n_components must be a whole number"),
        ({"algorithm": "misra-gries"}, "sketches items"),
        ({"algorithm": "sparse-fd"}, "center does not apply"),
        ({"algorithm": "fd", "standardize": True}, "only to covariance"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        SketchPCA(**settings).fit(ROWS)


def test_scikit_learn_is_optional():
    program = (
        "import sys; sys.modules['sklearn'] = None; import sketchpipe.operators; print('fine');"
        "import sketchpipe.operators.sklearn"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "SketchPCA needs scikit-learn 1.6 or later" in result.stderr
