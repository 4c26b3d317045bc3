import numpy as np
import pytest

from sketchpipe.operators import SketchError, create, size_for


@pytest.mark.parametrize(
    ("algorithm", "epsilon", "settings", "size"),
    [
        ("fd", 0.1, {}, 9),
        ("fd", 1 / 49, {}, 48),
        ("fd", 1, {}, 1),
        ("fd", 0.5, {"rank": 10}, 29),
        ("cfd", 0.1, {}, 9),
        ("robust-fd", 0.1, {}, 9),
        ("lean-fd", 0.1, {}, 19),
        ("lean-fd", 0.1, {"alpha": 0.25}, 39),
        ("alpha-fd", 0.1, {}, 41),
        ("ssd", 0.1, {}, 20),
        ("sparse-fd", 0.1, {}, 69),
        ("misra-gries", 0.001, {}, 999),
        ("count-min", 0.001, {}, 2719),
    ],
)
def test_epsilon_gives_the_least_size_that_the_theorem_allows(algorithm, epsilon, settings, size):
    assert size_for(algorithm, epsilon, **settings) == size
    assert create(algorithm, epsilon=epsilon, **settings).size == size


@pytest.mark.parametrize(
    ("algorithm", "size"),
    [
        ("lean-fd", 17),
        ("fd", 8),
        ("alpha-fd", 36),
        ("cfd", 8),
        ("ssd", 18),
        ("sparse-fd", 62),
        ("covariance", 8),
    ],
)
def test_a_sketch_sized_by_epsilon_and_rank_keeps_both_promises(algorithm, size):
    # Three strong directions arrive thinly, after others that keep a small sketch full.
    rows = np.concatenate([np.eye(90)[3:8], 0.3 * np.tile(np.eye(90)[:3], (40, 1))])
    tail = (np.linalg.svd(rows, compute_uv=False)[3:] ** 2).sum()

    def promises_kept(sketch):
        for row in rows:
            sketch.update(row)
        kept = sketch.matrix()
        return (
            np.linalg.norm(rows.T @ rows - kept.T @ kept, 2) <= 0.5 * tail,
            (sketch.subspace(3).score(rows).distance ** 2).sum() <= 1.5 * tail,
        )

    sketch = create(algorithm, epsilon=0.5, rank=3)
    assert sketch.size == size
    assert all(promises_kept(sketch))
    assert not all(promises_kept(create(algorithm, 2)))


@pytest.mark.parametrize(
    ("algorithm", "settings", "cause"),
    [
        ("fd", {"size": 8, "epsilon": 0.1}, "not both"),
        ("fd", {"rank": 3}, "rank needs epsilon"),
        ("fd", {"epsilon": 0}, "epsilon must be"),
        ("fd", {"epsilon": 0.1, "rank": -1}, "rank must be"),
        ("fd", {"epsilon": 5e-324}, "limit of size 4,096"),
        ("isvd", {"epsilon": 0.1}, "promises nothing in advance"),
        ("hashing", {"epsilon": 0.1}, "constants"),
        ("space-saving", {"epsilon": 0.1, "rank": 2}, "rank does not apply"),
    ],
)
def test_a_size_that_cannot_be_derived_is_refused_with_the_reason(algorithm, settings, cause):
    with pytest.raises(SketchError, match=cause):
        create(algorithm, **settings)
