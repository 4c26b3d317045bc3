from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from sketchpipe.operators import SketchError, algorithms, create, loads

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [name for name, cls in algorithms().items() if cls.kind == "rows"]
FAMILY = ["lean-fd", "fd", "alpha-fd", "isvd", "cfd", "ssd", "robust-fd"]

family = pytest.mark.parametrize("algorithm", FAMILY)
every = pytest.mark.parametrize("algorithm", ROWS)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def sketch_of(rows, algorithm="lean-fd", size=4, **settings):
    sketch = create(algorithm, size, **settings)
    sketch.update(rows)
    return sketch


def error(rows, kept):
    return np.abs(np.linalg.eigvalsh(rows.T @ rows - kept.T @ kept)).max()


def fail(*args, **kwargs):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize(
    ("algorithm", "settings", "weights"),
    [
        ("isvd", {}, [36, 25, 16, 9]),
        ("fd", {}, [32, 21, 12, 5]),
        ("alpha-fd", {"alpha": 0.5}, [36, 25, 12, 5]),
        ("lean-fd", {"alpha": 0.5}, [36, 25, 15, 5]),
        ("lean-fd", {"alpha": 0.2}, [36, 25, 16, 9]),
    ],
)
@pytest.mark.parametrize("dim", [6, 100])
def test_each_rule_takes_what_it_says(algorithm, settings, weights, dim):
    sketch = sketch_of(np.eye(6, dim) * np.arange(6, 0, -1)[:, None], algorithm, **settings)
    assert sketch.spectrum().singular_values ** 2 == pytest.approx(weights)
    assert sketch.error_bound == pytest.approx(4)


@pytest.mark.parametrize("block", [1, 5])
def test_a_block_gives_the_textbook_algorithm(block):
    rows = normal(65, 12)
    kept = rows[:5]
    for start in range(5, 65, block):
        _, values, vectors = np.linalg.svd(np.vstack([kept, rows[start : start + block]]))
        kept = np.sqrt(values[:5] ** 2 - values[5] ** 2)[:, None] * vectors[:5]
    assert error(kept, sketch_of(rows, "fd", 5, block=block).matrix()) < 1e-9


def test_lean_fd_finds_a_late_direction_that_isvd_misses():
    rows = np.vstack([np.tile(np.eye(8, 9) * 2, (5, 1)), np.tile(np.eye(9)[8], (500, 1))])
    assert error(rows, sketch_of(rows, "isvd", 8, block=1).matrix()) == pytest.approx(500)
    assert error(rows, sketch_of(rows, "lean-fd", 8, block=1).matrix()) < 30


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(9000, 64), (3000, 250), (700, 900)])
def test_large_batches_keep_the_bound(shape, center):
    rows = normal(*shape) * 0.8 ** np.arange(shape[1]) + 0.01
    sketch = sketch_of(rows, size=12, center=center)
    found = error(rows - center * rows.mean(axis=0), sketch.matrix())
    assert found <= sketch.error_bound <= 2 * found


def test_cfd_gives_delta_back_and_robust_fd_shifts_by_half_of_it():
    rows = np.diag(np.arange(6.0, 0, -1))
    assert sketch_of(rows, "cfd").spectrum()[0] ** 2 == pytest.approx([36, 25, 16, 9])
    robust = sketch_of(rows, "robust-fd")
    assert robust.spectrum()[0] ** 2 == pytest.approx([32, 21, 12, 5])
    assert (robust.shift, robust.shifted_error_bound, robust.error_bound) == pytest.approx(
        (2, 2, 4)
    )


def test_ssd_moves_the_second_weakest_weight_onto_the_weakest():
    kept = sketch_of(np.diag([4.0, 3, 2, 1]), "ssd", 3).matrix()
    assert kept.T @ kept == pytest.approx(np.diag([16, 9, 0, 5]))


def test_ssd_keeps_the_total_weight_and_the_published_bound():
    rows = normal(400, 30) * 0.8 ** np.arange(30)
    sketch = sketch_of(rows, "ssd", 12)
    assert (sketch.matrix() ** 2).sum() == pytest.approx(sketch.total_weight)
    weights = np.linalg.svd(rows, compute_uv=False) ** 2
    published = min(weights[k:].sum() / (6 - k) for k in range(6))
    assert error(rows, sketch.matrix()) <= sketch.error_bound <= published


@family
def test_the_last_row_is_in_the_answer(algorithm):
    sketch = create(algorithm, 2)
    for row in [(1, 0, 0), (0, 1, 0), (0, 0, 100)]:
        sketch.update(row)
    assert sketch.spectrum(1).components == pytest.approx(np.array([[0, 0, 1]]))


@family
def test_asking_for_more_components_than_exist_gives_those_that_do(algorithm):
    sketch = create(algorithm, 20)
    assert (sketch.dim, len(sketch.matrix()), len(sketch.spectrum(5).components)) == (None, 0, 0)
    rows = normal(11, 30)
    sketch.update(rows[:10])
    sketch.update(rows[10:])
    assert sketch.spectrum(15).components.shape == (11, 30)
    assert sketch.spectrum(0).components.shape == (0, 30)
    assert sketch_of(rows[0], algorithm).spectrum(15).explained_variance_ratio == pytest.approx([1])


@family
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dim", [3, 100])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_repeated_row_gives_no_spurious_direction(algorithm, center, dim, value):
    sketch = loads(sketch_of(np.full((9, dim), value), algorithm, center=center).to_bytes())
    assert len(sketch.spectrum().components) == int(bool(value) and not center)
    assert sketch.matrix().shape[1] == dim
    assert sketch.error_bound <= 1e-11 * sketch.scatter


@pytest.mark.parametrize("center", [False, True])
def test_up_to_size_rows_are_held_without_an_eigensolver(monkeypatch, center):
    monkeypatch.setattr(np.linalg, "eigh", fail)
    monkeypatch.setattr(scipy.linalg, "eigh", fail)
    rows = normal(4, 3)
    sketch = sketch_of(rows[:2], center=center)
    sketch.update(rows[2])
    sketch.merge(sketch_of(rows[3], center=center))
    assert error(rows - center * rows.mean(axis=0), sketch.matrix()) < 1e-14
    assert sketch.error_bound <= center * 1e-11


def test_another_driver_takes_over_from_one_that_fails(monkeypatch):
    rows = normal(50, 10)
    expected = sketch_of(rows).spectrum()
    monkeypatch.setattr(np.linalg, "eigh", fail)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert sketch_of(rows).spectrum().components == pytest.approx(expected.components)


def test_the_sketch_is_unchanged_if_every_driver_fails(monkeypatch):
    sketch = sketch_of(normal(50, 10))
    before = sketch.to_bytes()
    monkeypatch.setattr(np.linalg, "eigh", fail)
    monkeypatch.setattr(scipy.linalg, "eigh", fail)
    with pytest.raises(SketchError, match="LAPACK"):
        sketch.update(normal(50, 10))
    assert sketch.to_bytes() == before


@family
def test_centring_survives_a_huge_offset(algorithm):
    sketch = sketch_of(np.eye(2) + 1e9, algorithm, center=True)
    assert sketch.spectrum().components == pytest.approx(np.array([[1, -1]]) / np.sqrt(2))
    assert sketch.error_bound < 1e-12


@pytest.mark.parametrize("algorithm", [name for name in FAMILY if name != "ssd"])
def test_centred_batches_with_distant_means_explain_at_most_everything(algorithm):
    sketch = sketch_of(normal(50_000, 3), algorithm, center=True)
    sketch.merge(sketch_of(normal(50_000, 3) + 1e6, algorithm, center=True))
    assert sketch.count == 100_000
    assert sketch.scatter == pytest.approx(100_000 * 3 * 5e5**2)
    assert 0.999 < sketch.spectrum().explained_variance_ratio.sum() <= 1


def test_signs_do_not_depend_on_the_order_of_rows():
    half = normal(40, 3) * [5, 2, 1]
    rows = np.hstack([half, -half])  # Every component has two largest entries.
    expected = sketch_of(rows).spectrum().components
    assert (expected.max(axis=1) == np.abs(expected).max(axis=1)).all()
    for seed in range(10):
        shuffled = np.random.default_rng(seed).permutation(rows)
        assert sketch_of(shuffled).spectrum().components == pytest.approx(expected)


@family
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dim", [8, 300])
@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-158, 1e-101, 1e100])
def test_extreme_magnitudes_give_the_same_directions(algorithm, center, dim, scale):
    rows = np.sign(normal(60, dim)) * 0.7 ** np.arange(dim).clip(max=9)
    plain = sketch_of(rows, algorithm, center=center).spectrum()
    sketch = loads(sketch_of(rows * scale, algorithm, center=center).to_bytes())
    assert sketch.spectrum().components == pytest.approx(plain.components, abs=1e-9)
    assert sketch.spectrum()[2] == pytest.approx(plain.explained_variance_ratio)
    found = error(rows - center * rows.mean(axis=0), sketch.matrix() / scale)
    assert Fraction(found) * Fraction(scale) ** 2 <= sketch.error_bound


@pytest.mark.parametrize("algorithm", [name for name in ROWS if name not in FAMILY])
@pytest.mark.parametrize("scale", [2.0**-1000, 2.0**-530, 2.0**330])
def test_extreme_magnitudes_only_rescale_the_other_sketches(algorithm, scale):
    rows = np.tanh(normal(60, 30)) * 0.7 ** np.arange(30).clip(max=9)
    seed = {"seed": 1} if "seed" in algorithms()[algorithm].options else {}
    plain = sketch_of(rows, algorithm, **seed).matrix()
    scaled = loads(sketch_of(rows * scale, algorithm, **seed).to_bytes()).matrix()
    assert error(plain, scaled / scale) < 1e-9


@every
def test_zero_rows_count_but_give_no_direction(algorithm):
    sketch = sketch_of(np.zeros((30, 3)), algorithm)
    if sketch.streaming:
        sketch.merge(sketch_of(np.zeros(3), algorithm))
    for each in (sketch, loads(sketch.to_bytes())):
        assert each.spectrum().components.shape == (0, 3)
    sketch.update([0, 2, 0])
    assert sketch.spectrum().components.tolist() == [[0, 1, 0]]


def test_tiny_and_ordinary_rows_mix():
    sketch = sketch_of(normal(50, 3) * 1e-170)
    sketch.update(normal(50, 3))
    assert error(normal(50, 3), sketch.matrix()) <= sketch.error_bound < 1e-9


@every
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e160, -1.1e100])
def test_a_bad_value_late_in_a_batch_leaves_the_sketch_unchanged(algorithm, value):
    sketch = sketch_of(normal(9, 1000), algorithm)
    before = sketch.to_bytes()
    rows = np.ones((270, 1000))
    rows[269, 2] = value
    with pytest.raises(SketchError, match=r"row 269 has .* at index 2"):
        sketch.update(rows)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([1, 2, 3], "dimension 3, but the sketch has 2"),
        ([[1, 2], [3]], "equal length"),
        (["1", "2"], "real numbers"),
        ([1, None], "real numbers"),
        ([1, 2j], "real numbers"),
        ([1, 10**400], "at most"),
        ({"row": [1, 2]}, "real numbers"),
        (5, "one row or a matrix"),
        (np.ones((1, 1, 2)), "one row or a matrix"),
        ([[]], "must have 1 to"),
        (scipy.sparse.csr_array((1, 2**30)), "must have 1 to"),
        (scipy.sparse.csr_array([[1, 2j]]), "real numbers"),
    ],
)
def test_what_is_not_rows_is_refused_with_the_cause(rows, cause):
    with pytest.raises(SketchError, match=cause):
        sketch_of([1, 2]).update(rows)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda rows: rows.astype(">f4"),
        lambda rows: rows.astype(np.int8),
        lambda rows: rows.astype(object),
        lambda rows: np.frombuffer(rows.tobytes()).reshape(rows.shape),
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
    ],
)
def test_every_form_of_the_same_rows_gives_the_same_sketch(convert):
    rows = np.round(normal(30, 7) * 20) + 0.0
    assert sketch_of(convert(rows)).to_bytes() == sketch_of(rows).to_bytes()


@every
@pytest.mark.parametrize("count", [1, 3, 50])
def test_the_callers_array_is_neither_changed_nor_kept(algorithm, count):
    for center in {False, "center" in algorithms()[algorithm].options}:
        rows = normal(count, 6)
        sketch = sketch_of(rows, algorithm, **({"center": True} if center else {}))
        before = sketch.to_bytes()
        assert (rows == normal(count, 6)).all()
        rows[:] = 0
        assert sketch.to_bytes() == before
