import gc
import sys
import tracemalloc
import weakref
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from sketchpipe.operators import algorithms, create, loads
from sketchpipe.operators._accumulator import Accumulator
from sketchpipe.operators._directions import kernel

pytestmark = pytest.mark.filterwarnings("error")

EVERY = [name for name, cls in algorithms().items() if cls.streaming]
ROWS = [name for name in EVERY if algorithms()[name].kind == "rows"]
ITEMS = [name for name in EVERY if algorithms()[name].kind == "items"]


def embeddings(count, dim, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(count, dim)) / np.arange(1, dim + 1) ** 0.6
    noise = (rng.normal(size=(count, dim)) + rng.normal(size=dim)) / np.sqrt(dim)
    return (signal + noise).astype(np.float32)


def random_sketch(algorithm, rng):
    choices = {"block": [None, None, None, 7], "center": [False, True], "seed": [1]}
    names = sorted(algorithms()[algorithm].options & choices.keys())
    settings = {name: choices[name][rng.integers(len(choices[name]))] for name in names}
    return create(algorithm, int(rng.integers(1, 14)), **settings)


def random_piece(rng, dim, kind):
    rows = rng.normal(size=(rng.choice([0, 1, 3, 20, 150]), dim))
    rows = [rows, rows[:, :1] * np.arange(dim), rows + 1e6, rows * 10 ** rng.uniform(-9, 9)][kind]
    form = rng.integers(4)
    return scipy.sparse.csr_array(rows) if form == 0 else rows.astype("dfd"[form - 1])


@pytest.fixture
def orders(monkeypatch):
    """The order of each eigenproblem solved."""
    seen, solve = [], kernel.top_eigenpairs

    def counted(symmetric, wanted):
        seen.append(len(symmetric))
        return solve(symmetric, wanted)

    monkeypatch.setattr(kernel, "top_eigenpairs", counted)
    return seen


@pytest.mark.parametrize("algorithm", ROWS)
def test_every_reading_of_rows_is_true(algorithm):
    for seed in range(6 if algorithm == "ssd" else 25):
        rng = np.random.default_rng(seed)
        dim, kind = int(rng.choice([1, 12, 60, 130])), rng.integers(4)
        start, seen = random_sketch(algorithm, rng), rng.normal(size=(rng.choice([0, 2, 40]), dim))
        start.update(seen)
        given = [(start, start.to_bytes())]
        accumulator = Accumulator(start, max_bytes=rng.choice([0, 2**26, 2**26, 2**26]))
        for _ in range(12):
            piece = random_piece(rng, dim, kind)
            accumulator.add_rows(piece)
            seen = np.vstack([seen, piece.toarray() if scipy.sparse.issparse(piece) else piece])
            if rng.random() < 0.4 or not len(seen):
                continue
            promised, sketch = accumulator.nbytes, accumulator.sketch()
            assert sketch.nbytes <= accumulator.nbytes <= promised, seed
            given.append((sketch, sketch.to_bytes()))
            sketch = loads(given[-1][1])
            assert sketch.count == len(seen)
            assert sketch.total_weight == pytest.approx((seen**2).sum(), rel=1e-12)
            assert np.abs(sketch.mean - seen.mean(axis=0)).max() <= 1e-13 * np.abs(seen).max()
            if sketch.error_bound is not None:
                check_bound(sketch, seen)
        assert all(sketch.to_bytes() == data for sketch, data in given)


def check_bound(sketch, rows):
    exact, kept = rows.copy(), sketch.matrix()
    if sketch.settings.get("center"):
        exact -= exact[0].copy()
        exact -= exact.mean(axis=0)
    gram = exact.T @ exact
    gaps, own_round_off = np.linalg.eigvalsh(gram - kept.T @ kept), 1e-14 * sketch.scatter
    assert np.abs(gaps).max() <= sketch.error_bound + own_round_off
    assert np.abs(gaps - sketch.shift).max() <= sketch.shifted_error_bound + own_round_off
    assert gaps[0] >= -1e-9 * sketch.scatter or not sketch.one_sided
    if sketch.algorithm in ("fd", "lean-fd"):
        rank = sketch.settings.get("alpha", 1) * (sketch.size + 1)
        weights = np.linalg.eigvalsh(gram)[::-1]
        promise = min(weights[k:].sum() / (rank - k) for k in range(int(np.ceil(rank))))
        assert sketch.error_bound <= promise + 1e-9 * sketch.scatter


@pytest.mark.parametrize("algorithm", ITEMS)
def test_every_reading_of_items_is_true(algorithm):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        start = random_sketch(algorithm, rng)
        accumulator, exact, count = Accumulator(start), Counter(), 0
        for _ in range(10):
            items = [f"é{value % 50}" for value in rng.zipf(1.3, rng.choice([0, 1, 80]))]
            weights = rng.random(len(items)).tolist() if rng.random() < 0.3 else None
            accumulator.add_items(items, weights)
            count += len(items)
            for item, weight in zip(items, weights or [1] * len(items), strict=True):
                exact[item] += Fraction(weight)
            if rng.random() < 0.5:
                promised, sketch = accumulator.nbytes, accumulator.sketch()
                assert accumulator.nbytes <= promised
                assert sketch.count == count
                assert sketch.total_weight == pytest.approx(float(exact.total()))
                for item, weight in exact.items():
                    lower, upper = sketch.bounds(item)
                    assert lower <= weight <= upper
        assert start.count == 0


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("every", [1, 3])
def test_a_busy_key_has_a_tight_bound_at_every_reading(center, every, orders):
    rows, dim, size = embeddings(4000, 160), 160, 8
    accumulator = Accumulator(create("lean-fd", size, center=center))
    ends = range(20, len(rows) + 1, 20)
    for end in ends:
        accumulator.add_rows(rows[end - 20 : end])
        if end % (20 * every):
            continue
        sketch, exact = accumulator.sketch(), rows[:end].astype(float)
        exact -= center * exact.mean(axis=0)
        gram, kept = exact.T @ exact, sketch.matrix()
        error = np.abs(np.linalg.eigvalsh(gram - kept.T @ kept)).max()
        assert error <= sketch.error_bound <= 2 * error
        assert error <= 1.1 * np.linalg.eigvalsh(gram)[-size - 1]
    assert 0 < orders.count(dim) < len(ends) / 8


def test_rows_of_low_rank_stay_exact_without_many_large_eigenproblems(orders):
    rows = embeddings(2000, 4) @ embeddings(4, 160).astype(float)
    accumulator = Accumulator(create("lean-fd", 8))
    for piece in np.split(rows, 100):
        accumulator.add_rows(piece)
        assert accumulator.sketch().error_bound <= 1e-9 * accumulator.sketch().scatter
    assert orders.count(160) <= 6  # Each time that the allowance for round-off has doubled.


@pytest.mark.parametrize(("batches", "settings"), [(2, {}), (30, {"max_bytes": 2**20})])
def test_no_product_is_opened_for_a_quiet_key_or_above_the_limit(batches, settings, orders):
    accumulator = Accumulator(create("lean-fd", center=True), **settings)
    for piece in np.split(embeddings(50 * batches, 768), batches):
        accumulator.add_rows(piece)
        accumulator.sketch()
        assert accumulator.nbytes < 2**20
    assert max(orders) <= 100


def test_reading_again_costs_nothing():
    start = create("lean-fd", 4)
    accumulator = Accumulator(start)
    assert accumulator.sketch() is start
    accumulator.add_rows(embeddings(5000, 12))
    assert accumulator.sketch() is accumulator.sketch()
    assert accumulator.sketch().count == 5000


@pytest.mark.parametrize("algorithm", ["lean-fd", "hashing", "space-saving"])
def test_what_is_gathered_is_bounded(algorithm):
    accumulator = Accumulator(create(algorithm))
    rows, items = embeddings(1000, 128), [f"{n:100}" for n in range(3000)]
    for _ in range(30):
        accumulator.add_items(items) if algorithm in ITEMS else accumulator.add_rows(rows)
        assert accumulator.nbytes < 5 * 2**20
    assert accumulator.sketch().count == (90_000 if algorithm in ITEMS else 30_000)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [3, 40, 250])
def test_a_view_does_not_keep_its_buffer_alive(dtype, count):
    buffer = embeddings(1000, 100).astype(dtype)
    alive, accumulator = weakref.ref(buffer), Accumulator(create("lean-fd", 8))
    accumulator.add_rows(buffer[:count])
    del buffer
    assert alive() is None


@pytest.mark.parametrize("algorithm", ROWS)
def test_sparse_rows_are_charged_for_the_sketch_that_they_will_make(algorithm):
    accumulator = Accumulator(create(algorithm, 8))
    dim = min(50_000, algorithms()[algorithm].max_dim)
    accumulator.add_rows(scipy.sparse.eye_array(5, dim, format="csr"))
    assert accumulator.nbytes >= accumulator.sketch().nbytes


@pytest.mark.parametrize(("count", "dim"), [(20, 12), (60, 200), (700, 200)])
def test_nbytes_is_close_to_the_memory_held(count, dim):
    def fed():
        accumulator = Accumulator(create("lean-fd", 8, center=True))
        for piece in np.split(rows, 4):
            accumulator.add_rows(piece)
            accumulator.sketch()
        return accumulator

    rows = embeddings(count, dim)
    fed()  # Imports are not the accumulator's.
    tracemalloc.start()
    try:
        accumulators = [fed() for _ in range(20)]
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.85 * held <= sum(each.nbytes for each in accumulators) <= 1.3 * held


@pytest.mark.parametrize(
    "rows",
    [np.eye(128)[:93], 1e4 + np.random.default_rng(0).normal(size=(1533, 128))],
    ids=["read at one row too many", "far from the origin"],
)
def test_the_bound_is_tight_in_corner_cases(rows):
    accumulator = Accumulator(create("lean-fd", 32))
    for block in np.split(rows, range(33, len(rows), 20)):
        accumulator.add_rows(block)
        sketch = accumulator.sketch()
    error = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
    assert error <= sketch.error_bound <= 2 * error


@pytest.mark.parametrize("long", ["x" * 1000, "x" * 250 + "🙂"])
def test_long_items_among_short_ones_are_charged_for(long):
    accumulator = Accumulator(create("space-saving", 8))
    items = [f"{long * (number % 2)}{number}" for number in range(310)]
    accumulator.add_items(items)
    assert accumulator.nbytes >= 0.8 * sum(map(sys.getsizeof, items))
