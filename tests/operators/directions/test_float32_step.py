import numpy as np
import pytest

from sketchpipe.operators import SketchError, create, loads

pytestmark = pytest.mark.filterwarnings("error")

SIZE, DIM, COUNT = 8, 128, 9000
PROMISED = {"fd": 9, "cfd": 9, "robust-fd": 9, "alpha-fd": 3, "lean-fd": 4.5, "isvd": 0}


def noisy(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(COUNT, DIM)) * (0.5 + 3 * 0.7 ** np.arange(DIM))


def sketches(rows, algorithm="lean-fd", **settings):
    """Of the same values given as float32 and as float64."""
    pair = [create(algorithm, SIZE, **settings) for _ in range(2)]
    pair[0].update(rows.astype(np.float32))
    pair[1].update(rows.astype(np.float32).astype(np.float64))
    return pair


@pytest.mark.parametrize("algorithm", PROMISED)
@pytest.mark.parametrize(("center", "offset"), [(False, 0), (True, 0), (True, 1e6)])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_every_promise_holds_with_the_allowance(algorithm, center, offset, scale):
    rows = ((noisy() + offset) * scale).astype(np.float32)
    sketch, precise = sketches(rows, algorithm, center=center)
    assert 1.0001 < sketch.error_bound / precise.error_bound < 1.02
    assert (sketch.count, sketch.total_weight) == (COUNT, pytest.approx(precise.total_weight))

    sketch = loads(sketch.to_bytes())
    sketch.update(rows)
    exact = np.vstack([rows, rows]).astype(float)
    exact -= center * exact.mean(axis=0)
    gram, kept = exact.T @ exact, sketch.matrix()
    gaps = np.linalg.eigvalsh(gram - kept.T @ kept)
    assert np.abs(gaps).max() <= sketch.error_bound
    assert np.abs(gaps - sketch.shift).max() <= sketch.shifted_error_bound
    assert gaps[0] >= 0 or not sketch.one_sided
    weights = np.linalg.eigvalsh(gram)[::-1]
    for k in range(int(np.ceil(PROMISED[algorithm]))):
        assert sketch.error_bound <= weights[k:].sum() / (PROMISED[algorithm] - k)


UNSUITED = {
    "low rank": lambda rows: rows[:, :SIZE] @ rows[:SIZE],
    "a column of zeros": lambda rows: rows * (np.arange(DIM) > 0),
    "far from the origin": lambda rows: rows + 1000,
    "squares overflow": lambda rows: rows * 1e25,
    "squares underflow": lambda rows: rows * 1e-25,
    "subnormal": lambda rows: rows * 1e-42,
    "zeros": lambda rows: rows * 0,
    "a heavy row at the end": lambda rows: np.vstack([rows, 1e5 * rows[:1]]),
}


@pytest.mark.parametrize("kind", UNSUITED)
def test_rows_that_float32_would_harm_get_float64(kind):
    sketch, precise = sketches(UNSUITED[kind](noisy()))
    assert sketch.to_bytes() == precise.to_bytes()


def test_centring_may_leave_the_range_of_float32():
    sketch, precise = sketches(np.sign(noisy()) * 3e38, center=True)
    assert sketch.to_bytes() == precise.to_bytes()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_value_leaves_the_sketch_unchanged(value):
    rows = noisy().astype(np.float32)
    sketch = sketches(rows)[0]
    before = sketch.to_bytes()
    rows[8000, 3] = value
    with pytest.raises(SketchError, match=f"row 8000 has {value} at index 3"):
        sketch.update(rows)
    assert sketch.to_bytes() == before


def test_the_shift_of_robust_fd_takes_half_of_the_allowance_too():
    sketch = create("robust-fd", 8)
    sketch.update(np.random.default_rng(0).normal(size=(2048, 128)).astype(np.float32))
    assert sketch.shifted_error_bound == pytest.approx(sketch.error_bound / 2, rel=1e-6)
