"""The samplers and projections, by their statistics over fixed seeds."""

import numpy as np
import pytest

from sketchpipe.operators import SketchError, create, loads, merge_all

pytestmark = pytest.mark.filterwarnings("error")

SAMPLERS = ["norm-sampling", "priority-sampling", "varopt"]
PROJECTIONS = ["random-projection", "fast-jlt", "hashing", "osnap"]
LEVERAGE = ["leverage-sampling", "deterministic-leverage"]

streaming = pytest.mark.parametrize("algorithm", SAMPLERS + PROJECTIONS)

_rng = np.random.default_rng(0)
# Of uneven lengths and off the origin, so that a wrong weight or a shared sign shows.
ROWS = (_rng.normal(size=(24, 3)) + 1) * _rng.lognormal(0, 0.7, size=(24, 1))


def fed(sketch, *batches):
    for batch in batches:
        sketch.update(batch)
    return sketch


def assert_unbiased(make, rows, trials=300):
    kept = [make(seed).matrix() for seed in range(trials)]
    products = np.array([each.T @ each for each in kept])
    standard_error = products.std(axis=0) / np.sqrt(trials)
    assert (np.abs(products.mean(axis=0) - rows.T @ rows) <= 4 * standard_error).all()
    assert standard_error.max() < 0.04 * (rows**2).sum()  # Or the first check would show little.


@streaming
def test_a_stream_of_batches_is_unbiased(algorithm):
    batches = np.split(ROWS, [1, 9, 12])
    assert_unbiased(lambda seed: fed(create(algorithm, 6, seed=seed), *batches), ROWS)


@streaming
def test_merged_shards_are_unbiased(algorithm):
    def make(seed):
        empty = create(algorithm, 6, seed=seed)
        parts = enumerate(np.split(ROWS, [2, 14]))
        return merge_all(fed(empty.spawn(bytes([at])), part) for at, part in parts)

    assert_unbiased(make, ROWS)


@streaming
def test_merging_the_same_randomness_is_unbiased_too(algorithm):
    def make(seed):
        sketch = fed(create(algorithm, 6, seed=seed), ROWS)
        return merge_all([sketch, sketch])

    assert_unbiased(make, np.vstack([ROWS, ROWS]))


def test_a_centred_projection_is_unbiased_for_the_scatter():
    def make(seed):
        halves = (ROWS[:12], ROWS[12:] + 3)
        return merge_all(fed(create("osnap", 6, seed=seed, center=True), half) for half in halves)

    rows = np.vstack([ROWS[:12], ROWS[12:] + 3])
    assert_unbiased(make, rows - rows.mean(axis=0))


def test_leverage_sampling_is_unbiased():
    assert_unbiased(lambda seed: fed(create("leverage-sampling", 6, seed=seed), ROWS), ROWS)


@pytest.mark.parametrize("algorithm", [*SAMPLERS, *PROJECTIONS, "leverage-sampling"])
def test_the_error_falls_as_the_root_of_the_size(algorithm):
    rows = np.random.default_rng(0).normal(size=(3000, 10)) + 0.3

    def typical_error(size):
        kept = (fed(create(algorithm, size, seed=seed), rows).matrix() for seed in range(25))
        return np.sqrt(np.mean([((rows.T @ rows - each.T @ each) ** 2).sum() for each in kept]))

    small, large = typical_error(16), typical_error(256)
    assert 3 < small / large < 5.3
    assert large < (rows**2).sum() * np.sqrt(2 / 256)


@streaming
def test_the_seed_and_the_salt_decide_the_randomness(algorithm):
    def outcome(sketch):
        return fed(sketch, ROWS, ROWS[::-1] * 1.1).matrix().tobytes()

    def sketches():
        empties = [create(algorithm, 6, seed=seed) for seed in (1, 2, None)]
        return [*empties[:2], *(empty.spawn(salt) for empty in empties for salt in (b"", b"a"))]

    outcomes = [outcome(sketch) for sketch in sketches()]
    assert outcomes == [outcome(sketch) for sketch in sketches()]
    assert len(set(outcomes)) == 8


@streaming
def test_unseeded_sketches_have_the_same_settings_but_not_the_same_randomness(algorithm):
    one, other = create(algorithm), create(algorithm)
    assert one.settings == other.settings
    assert one.settings["seed"] is None
    assert one.to_bytes() != other.to_bytes()


@streaming
def test_a_merge_keeps_the_receivers_seed(algorithm):
    sketch = create(algorithm, seed=1)
    for seed in (2, None):
        sketch.merge(fed(create(algorithm, seed=seed), ROWS))
    assert (sketch.count, sketch.settings["seed"]) == (48, 1)


@pytest.mark.parametrize("algorithm", SAMPLERS + LEVERAGE)
def test_samples_are_rows_as_given_heaviest_first_and_make_up_the_matrix(algorithm):
    sketch = loads(fed(create(algorithm, 6), ROWS[:9], ROWS[9:]).to_bytes())
    samples = sketch.samples()
    assert len(samples) == 6
    assert all(sample.row.tolist() in ROWS.tolist() for sample in samples)
    scaled = np.array([sample.scale * sample.row for sample in samples])
    weights = [sample.weight for sample in samples]
    assert weights == sorted(weights, reverse=True) == pytest.approx((scaled**2).sum(axis=1))
    assert scaled.T @ scaled == pytest.approx(sketch.matrix().T @ sketch.matrix())


def test_other_sketches_have_no_samples():
    assert fed(create("hashing"), ROWS).samples() is create("fd").samples() is None


@pytest.mark.parametrize("algorithm", ["priority-sampling", "varopt"])
def test_sampling_without_replacement_is_exact_while_the_rows_fit(algorithm):
    samples = fed(create(algorithm, 24), ROWS[:5], ROWS[5:]).samples()
    assert [sample.scale for sample in samples] == [1] * 24


def test_varopt_keeps_the_total_weight_and_heavy_rows_as_they_are():
    for seed in range(30):
        sketch = fed(create("varopt", 5, seed=seed), ROWS[:7], [1e3, 0, 0], ROWS[7:])
        heaviest, *rest = sketch.samples()
        assert (heaviest.weight, heaviest.scale, len(rest)) == (1e6, 1, 4)
        assert sum(sample.weight for sample in rest) == pytest.approx((ROWS**2).sum())


@pytest.mark.parametrize("shape", [(60, 9), (9, 60), (1100, 1030)])
def test_deterministic_leverage_picks_what_an_exact_svd_does(shape):
    rows = np.random.default_rng(0).normal(size=shape) / np.arange(1, shape[1] + 1)
    rows *= np.random.default_rng(1).random(shape) < 30 / shape[1]
    strongest = np.linalg.eigh(rows @ rows.T)[1][:, -2:]
    expected = rows[np.argsort(-(strongest**2).sum(axis=1))[:4]]
    sketch = fed(create("deterministic-leverage", 4, rank=2), rows)
    assert sketch.matrix() == pytest.approx(expected)


@pytest.mark.parametrize("algorithm", LEVERAGE)
def test_leverage_samplers_refuse_to_merge_or_to_pass_their_limit(algorithm, monkeypatch):
    sketch = fed(create(algorithm), ROWS)
    before = sketch.to_bytes()
    assert not sketch.streaming
    with pytest.raises(SketchError, match=sketch.why_not_streaming):
        sketch.merge(create(algorithm))
    monkeypatch.setattr("sketchpipe.operators._sampling.leverage.MAX_VALUES", 100)
    with pytest.raises(SketchError, match="100 non-zero values"):
        sketch.update(ROWS)
    assert len(sketch.samples()) > 0
    assert sketch.to_bytes() == before
