import numpy as np
import pytest

from sketchpipe.operators import algorithms, create, loads
from sketchpipe.operators._directions.long_step import LongStep

SUITED = [name for name in algorithms() if LongStep.suits(create(name, size=4), 12)]


def test_only_sketches_that_would_take_the_same_step_are_suited():
    assert set(SUITED) == {"fd", "alpha-fd", "isvd", "lean-fd", "cfd", "robust-fd"}
    assert not LongStep.suits(create("fd", size=4, block=1), 12)
    assert not LongStep.suits(create("fd", size=4), 5000)


@pytest.mark.parametrize("algorithm", SUITED)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("before", [0, 3, 50])
def test_a_step_fed_in_pieces_gives_what_one_update_does(algorithm, center, before):
    rows = np.random.default_rng(before).normal(size=(500, 12)) * np.geomspace(9, 1, 12) + 5
    sketch = create(algorithm, size=4, center=center)
    sketch.update(rows[:before])
    step = LongStep(sketch)
    for piece in np.array_split(rows[before:], 9):
        step.update(piece)
    stepped = loads(step.finish().to_bytes())
    assert sketch.count == before

    sketch.update(rows[before:])
    ours, theirs = stepped.matrix(), sketch.matrix()
    np.testing.assert_allclose(ours.T @ ours, theirs.T @ theirs, atol=1e-6)
    assert (stepped.count, stepped.total_weight) == (500, pytest.approx((rows**2).sum()))
    exact = rows - rows.mean(axis=0) if center else rows
    assert np.linalg.norm(exact.T @ exact - ours.T @ ours, 2) <= stepped.error_bound
