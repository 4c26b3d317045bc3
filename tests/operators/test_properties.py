"""What every registered sketch must do, against exact answers."""

import gc
import tracemalloc
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from sketchpipe.operators import SketchError, algorithms, create, loads, merge_all

pytestmark = pytest.mark.filterwarnings("error")

EVERY = [name for name, cls in algorithms().items() if cls.streaming]
ROWS = [name for name in EVERY if algorithms()[name].kind == "rows"]
ITEMS = [name for name in EVERY if algorithms()[name].kind == "items"]


def random_settings(algorithm, rng):
    choices = {"alpha": [0.05, 0.5, 1.0], "block": [None, None, 1, 7], "center": [False, True]}
    settings = {"size": int(rng.integers(1, 14))}
    for name in sorted(algorithms()[algorithm].options & choices.keys()):
        settings[name] = choices[name][rng.integers(len(choices[name]))]
    if "seed" in algorithms()[algorithm].options:
        settings["seed"] = int(rng.integers(100))
    return settings


def random_rows(rng):
    n, dim = int(rng.integers(1, 200)), int(rng.choice([1, 3, 10, 40, 90]))
    rows = rng.normal(size=(n, dim))
    match rng.integers(6):
        case 0:  # Low rank.
            rows = rows[:, :2] @ rng.normal(size=(min(2, dim), dim))
        case 1:  # Rows of very different lengths.
            rows *= 10.0 ** rng.uniform(-9, 9, size=(n, 1))
        case 2:  # Many equal weights.
            rows = np.eye(dim)[rng.integers(dim, size=n)]
        case 3:  # A sudden shift.
            rows[: n // 2, dim // 2 :] = rows[n // 2 :, : dim // 2] = 0
        case 4:  # Far from the origin.
            rows += 1e9
    return rows


def random_items(rng):
    n = int(rng.integers(1, 400))
    items = [f"é{value}" for value in rng.zipf(rng.choice([1.1, 2.0]), n) % 50]
    weights = [np.ones(n), rng.integers(0, 9, n), rng.random(n), 10.0 ** rng.uniform(-20, 20, n)]
    return items, weights[rng.integers(len(weights))].astype(float)


def scrambled(algorithm, settings, columns, rng):
    """A sketch of the columns by way of random batches, merges, saves and loads."""
    pool = [create(algorithm, **settings) for _ in range(rng.integers(1, 7))]
    n = len(columns[0])
    edges = [0, *sorted(rng.integers(0, n + 1, rng.integers(0, 15))), n]
    for batch in map(slice, edges, edges[1:]):
        at = rng.integers(len(pool))
        pool[at].update(*(column[batch] for column in columns))
        if rng.random() < 0.3:
            pool[at] = loads(pool[at].to_bytes())
        if len(pool) > 1 and rng.random() < 0.2:
            other = pool.pop(at)
            pool[rng.integers(len(pool))].merge(other)
    return loads(merge_all(pool).to_bytes())


def fed(algorithm, seed=0, n=60, **settings):
    rng = np.random.default_rng(seed)
    if "seed" in algorithms()[algorithm].options:
        settings["seed"] = 0
    sketch = create(algorithm, **{"size": 6, **settings})
    rows = sketch.kind == "rows"
    sketch.update(rng.normal(size=(n, 20)) if rows else rng.integers(10 * n, size=n))
    return sketch


def promised_rank(sketch):
    """The c of the promise: error ≤ ‖A − A_k‖²_F / (c − k)."""
    alpha = sketch.settings.get("alpha", 1.0)
    return {
        "fd": sketch.size + 1,
        "covariance": sketch.size + 1,
        "cfd": sketch.size + 1,
        "robust-fd": sketch.size + 1,
        "sparse-fd": sketch.size * 6 / 41,
        "alpha-fd": np.ceil(alpha * sketch.size) + 1,
        "lean-fd": alpha * (sketch.size + 1),
    }.get(sketch.algorithm, 0)


@pytest.mark.parametrize("algorithm", ROWS)
def test_row_bounds_hold_for_any_batches_merges_and_reloads(algorithm):
    for seed in range(100 if algorithms()[algorithm].guarantee != "none" else 40):
        rng = np.random.default_rng(seed)
        settings, rows = random_settings(algorithm, rng), random_rows(rng)
        sketch = scrambled(algorithm, settings, [rows], rng)
        exact = rows.astype(np.longdouble)
        if settings.get("center"):
            exact -= exact[0].copy()
            exact -= exact.mean(axis=0)
        kept = sketch.matrix().astype(np.longdouble)
        assert (sketch.count, sketch.dim) == rows.shape
        assert len(kept) <= sketch.size
        assert sketch.total_weight == pytest.approx((rows**2).sum(), rel=1e-12)
        assert sketch.scatter == pytest.approx(float((exact**2).sum()), rel=1e-10)
        assert np.abs(sketch.mean - rows.mean(axis=0)).max() <= 1e-13 * np.abs(rows).max()
        assert sketch.spectrum().explained_variance_ratio.sum() <= 1
        assert len(sketch.to_bytes()) <= sketch.max_bytes(sketch.dim)
        assert (sketch.error_bound is None) == (sketch.guarantee == "none")
        if sketch.guarantee == "none":
            continue
        gaps = np.linalg.eigvalsh((exact.T @ exact - kept.T @ kept).astype(float))
        own_round_off = 8 * np.finfo(np.longdouble).eps * sketch.scatter
        assert np.abs(gaps).max() <= sketch.error_bound + own_round_off, seed
        assert np.abs(gaps - sketch.shift).max() <= sketch.shifted_error_bound + own_round_off, seed
        weights = np.linalg.svd(exact.astype(float), compute_uv=False) ** 2
        for k in range(int(np.ceil(promised_rank(sketch)))):
            promise = weights[k:].sum() / (promised_rank(sketch) - k)
            assert sketch.error_bound <= promise + 1e-9 * sketch.scatter, seed
            assert algorithm == "cfd" or gaps[0] >= -1e-9 * sketch.scatter, seed


@pytest.mark.parametrize("algorithm", ITEMS)
def test_item_bounds_hold_for_any_batches_merges_and_reloads(algorithm):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        settings, (items, weights) = random_settings(algorithm, rng), random_items(rng)
        sketch = scrambled(algorithm, settings, [items, weights], rng)
        exact = Counter({"never seen": Fraction()})
        for item, weight in zip(items, weights, strict=True):
            exact[item] += Fraction(weight)
        assert sketch.count == len(items)
        assert sketch.total_weight == pytest.approx(float(exact.total()), rel=1e-12)
        top = sketch.top()
        assert top == sorted(top, key=lambda entry: (-entry.estimate, entry.item))
        assert sketch.top(3) == top[:3]
        assert len(sketch.to_bytes()) <= sketch.max_bytes(0)
        for item, weight in exact.items():
            _, estimate, lower, upper = sketch.lookup(item)
            assert lower <= weight <= upper, seed
            assert lower <= estimate <= upper, seed
        line = exact.total() * 3 / 10
        heavy = {item for item, weight in exact.items() if weight > line}
        assert {entry.item for entry in sketch.heavy_hitters(0.3, "no-false-positives")} <= heavy
        if sketch.size >= 3:
            assert {entry.item for entry in sketch.heavy_hitters(0.3)} >= heavy, seed
        if sketch.guarantee != "certain":
            continue
        assert sketch.error_bound <= sketch.total_weight * (1 / (sketch.size + 1) + 1e-11)
        for item, weight in exact.items():
            lower, upper = sketch.bounds(item)
            assert upper - lower <= sketch.error_bound, seed
            assert weight <= sketch.error_bound or item in {entry.item for entry in top}, seed


@pytest.mark.parametrize("algorithm", EVERY)
def test_a_reloaded_sketch_goes_on_exactly_as_the_original(algorithm):
    sketch = fed(algorithm)
    twin = loads(sketch.to_bytes())
    for each in (sketch, twin):
        each.merge(fed(algorithm, seed=1))
        each.update(np.tri(50, 20) if sketch.kind == "rows" else range(50))
    assert twin.to_bytes() == sketch.to_bytes()


@pytest.mark.parametrize("algorithm", EVERY)
def test_reading_copying_and_merging_leave_the_source_unchanged(algorithm):
    sketch = fed(algorithm)
    before = sketch.to_bytes()
    if sketch.kind == "rows":
        for array in (sketch.matrix(), sketch.mean, *sketch.spectrum()):
            array[:] = 7
        for sample in sketch.samples() or ():
            sample.row[:] = 7
        sketch.copy().update(np.ones(20))
    else:
        sketch.top(3).clear()
        sketch.bounds("new")
        sketch.copy().update("new")
    fed(algorithm, seed=1).merge(sketch)
    merge_all([sketch, sketch]).merge(sketch)
    merge_all([sketch]).merge(sketch)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("algorithm", EVERY)
def test_merging_with_itself_is_merging_with_a_copy(algorithm):
    sketch, twin = fed(algorithm), fed(algorithm)
    sketch.merge(sketch)
    twin.merge(twin.copy())
    assert sketch.count == 120
    assert sketch.to_bytes() == twin.to_bytes()


@pytest.mark.parametrize("algorithm", EVERY)
def test_an_empty_sketch_or_batch_adds_nothing(algorithm):
    sketch = fed(algorithm)
    before = sketch.to_bytes()
    empty = loads(create(algorithm, **sketch.settings).to_bytes())
    sketch.merge(empty)
    sketch.update([])
    empty.merge(sketch)
    assert sketch.to_bytes() == empty.to_bytes() == before


@pytest.mark.parametrize("algorithm", EVERY)
def test_a_count_past_the_limit_is_refused(algorithm):
    sketch = fed(algorithm, n=1)
    for _ in range(62):
        sketch.merge(sketch)
    with pytest.raises(SketchError, match="counts at most"):
        sketch.merge(sketch)
    assert loads(sketch.to_bytes()).count == 2**62


@pytest.mark.parametrize("algorithm", algorithms())
def test_a_spawn_is_empty_with_the_same_settings(algorithm):
    sketch = fed(algorithm)
    twin = sketch.spawn(b"shard")
    assert (twin.algorithm, twin.settings, twin.count) == (algorithm, sketch.settings, 0)
    with pytest.raises(SketchError, match="salt is bytes"):
        sketch.spawn("shard")


def traced(work):
    """The result of `work`, the bytes still held and the most that were held."""
    tracemalloc.start()
    try:
        result = work()
        gc.collect()
        return result, *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n", [2, 700])
@pytest.mark.parametrize("algorithm", algorithms())
def test_nbytes_is_close_to_the_memory_held(algorithm, n):
    data = fed(algorithm, n=n, size=None).to_bytes()
    sketches, held, _ = traced(lambda: [merge_all([loads(data)]) for _ in range(30)])
    assert 0.85 * held <= sum(sketch.nbytes for sketch in sketches) <= 1.6 * held


@pytest.mark.parametrize("algorithm", ["lean-fd", "space-saving"])
def test_merge_all_holds_only_some_of_its_inputs_at_once(algorithm):
    sketch = create(algorithm)
    rows = np.random.default_rng(0).normal(size=(32, 128))
    sketch.update(rows if sketch.kind == "rows" else [f"{n:2000}" for n in range(16)])
    data = sketch.to_bytes()
    merged, _, peak = traced(lambda: merge_all(loads(data) for _ in range(2000)))
    assert merged.count == 2000 * sketch.count
    assert peak < 2000 * sketch.nbytes / 2
