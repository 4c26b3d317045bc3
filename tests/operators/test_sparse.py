import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import SketchError, algorithms, create, loads
from sketchpipe.operators._directions import sparse_kernel

pytestmark = pytest.mark.filterwarnings("error")

every = pytest.mark.parametrize(
    "algorithm", [name for name, cls in algorithms().items() if cls.kind == "rows"]
)


def sparse_rows(count, dim, per_row=5):
    rng = np.random.default_rng(0)
    columns = rng.zipf(1.3, count * per_row) % dim  # Unsorted, and some are repeated.
    starts = np.arange(count + 1) * per_row
    return csr_array((rng.normal(size=len(columns)), columns, starts), shape=(count, dim))


def sketch_of(rows, algorithm="sparse-fd", size=8):
    seed = {"seed": 0} if "seed" in algorithms()[algorithm].options else {}
    sketch = create(algorithm, size, **seed)
    sketch.update(rows)
    return sketch


def error(rows, sketch):
    kept = sketch.matrix()
    return np.abs(np.linalg.eigvalsh((rows.T @ rows).toarray() - kept.T @ kept)).max()


@every
def test_sparse_rows_give_what_dense_rows_do_and_are_left_as_they_were(algorithm):
    rows = sparse_rows(70, 40)
    sparse, dense = sketch_of(rows, algorithm), sketch_of(rows.toarray(), algorithm)
    assert (rows.indices == sparse_rows(70, 40).indices).all()
    rows.data[:] = 0
    products = [sketch.matrix().T @ sketch.matrix() for sketch in (sparse, dense)]
    assert products[0] == pytest.approx(products[1], abs=1e-9)
    assert sparse.mean == pytest.approx(dense.mean)
    assert sparse.total_weight == pytest.approx(dense.total_weight)


@every
def test_bad_sparse_rows_are_refused_whole(algorithm):
    sketch = sketch_of([1, 2, 3], algorithm)
    before = sketch.to_bytes()
    for rows, cause in [
        (csr_array([[1, 0, 0], [0, 0, 0], [0, 0, np.inf]]), "row 2 has inf at index 2"),
        (csr_array(([1e100, 1e100], [1, 1], [0, 2]), shape=(1, 3)), "row 0 has 2e"),
        (csr_array(([1.0], [7], [0, 1]), shape=(1, 3)), "index out of range"),
        (csr_array([[1, 2, 3j]]), "real numbers"),
    ]:
        with pytest.raises(SketchError, match=cause):
            sketch.update(rows)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("algorithm", ["sparse-fd", "hashing", "osnap", "varopt"])
def test_sparse_rows_never_become_dense(algorithm, monkeypatch):
    rows, made_dense, toarray = sparse_rows(2000, 20_000), [], csr_array.toarray
    monkeypatch.setattr(csr_array, "toarray", lambda m: made_dense.append(m.shape[0]) or toarray(m))
    tracemalloc.start()
    try:
        assert sketch_of(rows, algorithm).matrix().any()
        assert tracemalloc.get_traced_memory()[1] < 8 * 2000 * 20_000 / 20
    finally:
        tracemalloc.stop()
    assert sum(made_dense) <= 8


def test_sparse_fd_saves_its_buffer_without_compressing_it(monkeypatch):
    rows = sparse_rows(300, 5000)
    with monkeypatch.context() as patched:
        patched.delattr(np.linalg, "eigh")
        sketch = sketch_of(rows[:1])
        for start in range(1, 300, 13):
            sketch = loads(sketch.to_bytes())
            sketch.update(rows[start : start + 13])
    assert len(sketch.to_bytes()) < 8 * 5000 + 13 * rows.nnz + 2000
    assert (sketch.matrix() == sketch_of(rows).matrix()).all()


def test_a_read_of_sparse_fd_covers_its_buffer_and_changes_nothing():
    sketch = sketch_of(sparse_rows(100, 500))
    before, held = sketch.to_bytes(), sketch.nbytes
    assert sketch.error_bound > 0
    assert sketch.to_bytes() == before
    assert sketch.nbytes == held + sketch.matrix().nbytes
    sketch.update(np.eye(500)[499] * 1e4)
    assert sketch.spectrum(1).components[0, 499] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(300, 400), (3000, 120)])
def test_sparse_fd_is_as_accurate_as_fd_and_its_bound_is_close(shape):
    rows = sparse_rows(*shape)
    sketch = sketch_of(rows)
    found = error(rows, sketch)
    assert found <= 1.1 * error(rows, sketch_of(rows, "fd"))
    assert found <= sketch.error_bound <= 3 * found


@pytest.mark.parametrize("failures", [1, 3])
def test_the_verifier_rejects_an_iteration_that_misses_the_strongest_rows(monkeypatch, failures):
    dense = np.eye(200, 300)
    dense[-1] *= 100
    rows, iterate, attempts = csr_array(dense), sparse_kernel._iterate, []

    def unlucky(rows, width, *rest):
        attempts.append(width)
        return np.eye(200, width) if len(attempts) <= failures else iterate(rows, width, *rest)

    monkeypatch.setattr(sparse_kernel, "_iterate", unlucky)
    sketch = sketch_of(rows, size=20)
    assert error(rows, sketch) <= sketch.error_bound < 20
    assert len(attempts) == min(failures + 1, 3)
