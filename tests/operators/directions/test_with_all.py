"""Merging many sketches and matrices in one step, beside the exact answer."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import SketchError, create, loads, merge_all

pytestmark = pytest.mark.filterwarnings("error")

SIZE, DIM = 8, 24
PROMISED = {"fd": 9, "cfd": 9, "robust-fd": 9, "alpha-fd": 3, "lean-fd": 4.5, "isvd": 0}


def sketch_of(rows, algorithm="lean-fd", size=SIZE, **settings):
    sketch = create(algorithm, size, **settings)
    sketch.update(rows)
    return sketch


@pytest.mark.parametrize("algorithm", PROMISED)
@pytest.mark.parametrize(("center", "offset"), [(False, 0), (True, 1e6)])
def test_every_promise_holds(algorithm, center, offset):
    rng = np.random.default_rng(0)
    rows = rng.normal(offset, 0.1 + 0.7 ** np.arange(DIM), (6000, DIM))
    blocks = np.split(rows, np.sort(rng.choice(np.arange(1, 6000), 399, replace=False)))
    sketches = [sketch_of(block, algorithm, center=center) for block in blocks]
    saved = [sketch.to_bytes() for sketch in sketches]
    parts = [blocks[1], *sketches[2:350], *blocks[350:-1], csr_array(blocks[-1])]
    merged = loads(sketches[0].with_all(iter(parts)).to_bytes())

    assert [sketch.to_bytes() for sketch in sketches] == saved
    assert (merged.count, merged.total_weight) == (6000, pytest.approx((rows**2).sum()))
    assert merged.mean == pytest.approx(rows.mean(axis=0), rel=1e-12)
    exact = rows - center * rows.mean(axis=0)
    gram, kept = exact.T @ exact, merged.matrix()
    gaps, weights = np.linalg.eigvalsh(gram - kept.T @ kept), np.linalg.eigvalsh(gram)[::-1]
    assert merged.scatter == pytest.approx(weights.sum())
    assert np.abs(gaps).max() <= merged.error_bound < 1.1 * merge_all(sketches).error_bound
    assert np.abs(gaps - merged.shift).max() <= merged.shifted_error_bound
    assert gaps[0] >= 0 or not merged.one_sided
    for k in range(int(np.ceil(PROMISED[algorithm]))):
        assert merged.error_bound <= weights[k:].sum() / (PROMISED[algorithm] - k)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("count", [0, 1, 20])
def test_parts_with_no_weight_are_counted(center, count):
    empty, zeros = create("lean-fd", SIZE, center=center), np.zeros((count, DIM))
    merged = loads(empty.with_all([empty, sketch_of(zeros, center=center)]).to_bytes())
    assert (merged.count, merged.matrix().any()) == (count, False)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (sketch_of(np.eye(5)), "dimension"),
        (np.eye(5), "dimension"),
        (sketch_of(np.eye(DIM), size=4), "size"),
        (sketch_of(np.eye(DIM), "fd"), "algorithm"),
    ],
)
def test_a_part_that_does_not_fit_is_refused(other, cause):
    with pytest.raises(SketchError, match=cause):
        create("lean-fd", SIZE).with_all([sketch_of(np.eye(DIM)), other])
