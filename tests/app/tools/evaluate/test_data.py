from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.app._tools.evaluate import generators
from sketchpipe.app._tools.evaluate.data import hold
from sketchpipe.app._tools.files import Batch
from sketchpipe.schemas.errors import ConfigError


def test_only_the_wanted_records_are_read():
    def batches():
        yield Batch(["a", "b"])
        yield Batch(["c", "d"], np.array([3.0, 4]))
        raise AssertionError("read too far")

    data = hold("file", batches(), count=3)
    assert (data.items, data.weights.tolist()) == (["a", "b", "c"], [1, 1, 3])


def test_sparse_batches_stay_sparse_and_take_the_greatest_width():
    class SparseBatch(Batch):
        def __len__(self):
            return self.records.shape[0]

    parts = [SparseBatch(csr_array([[1.0, 0]])), SparseBatch(csr_array([[0, 0, 2.0]]))]
    matrix = hold("file", parts).matrix
    assert (matrix.format, matrix.toarray().tolist()) == ("csr", [[1, 0, 0], [0, 0, 2]])


@pytest.mark.parametrize("records", [np.ones((1000, 50)), ["word"] * 25_000])
def test_data_past_the_limit_is_refused_with_a_count_that_fits(records):
    fits = 2 * len(records)
    with pytest.raises(ConfigError, match=f"1 MiB .* --count {fits} "):
        hold("file", [Batch(records)] * 3, max_bytes=2**20)
    assert len(hold("file", [Batch(records)] * 3, fits, max_bytes=2**20)) == fits


@pytest.mark.parametrize(("dim", "in_head"), [(200, 0.9), (30, 1)])
def test_sparse_rows_have_their_signs_mostly_in_the_first_columns(dim, in_head):
    rows = np.abs(generators.sparse(count=300, dim=dim, non_zeros=20).toarray())
    assert set(np.unique(rows)) == {0, 1}
    assert (rows.sum(axis=1) == 20).all()
    assert rows[:, :30].sum() / rows.sum() == pytest.approx(in_head, abs=0.02)


def test_zipf_follows_its_law_with_weights_from_1_to_1000():
    items, weights = generators.zipf(count=50_000)
    counts = Counter(items)
    assert counts["1"] / 50_000 == pytest.approx(6 / np.pi**2, rel=0.02)
    assert counts["1"] / counts["2"] == pytest.approx(4, rel=0.05)
    assert 1 <= weights.min() < 2 < 999 < weights.max() <= 1000
