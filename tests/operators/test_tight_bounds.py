"""Inputs on which a bound is nearly reached, so that a bound which is too small shows."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import create, drift
from sketchpipe.operators._directions.sparse_kernel import _verified_norm


def test_a_dropped_direction_tilts_the_subspace_by_nearly_half_of_angle_error():
    # The second row is dropped, and the third lies at 45° to it.
    rows = [[1.01, 0, 0], [0, 1, 0], [0, 5, 5]]
    small, exact = create("isvd", 1), create("isvd", 3)
    for row in rows:
        small.update(row)
        exact.update(row)
    found = drift(small, exact, rank=1)
    assert 0.4 * found.angle_error < found.principal_angles[0] <= found.angle_error


@pytest.mark.parametrize("algorithm", ["misra-gries", "space-saving"])
@pytest.mark.parametrize(("was", "now"), [("ab", "cd"), ("ab", "a"), ("aab", "bc"), ("a", "bc")])
def test_drift_allows_for_items_that_a_sketch_does_not_list(algorithm, was, now):
    before, after = create(algorithm, 1), create(algorithm, 1)
    before.update(list(was))
    after.update(list(now))
    true = max(abs(now.count(item) / len(now) - was.count(item) / len(was)) for item in was + now)
    found = drift(before, after)
    assert found.change_lower <= true <= found.change_upper


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_verifier_bounds_the_loss_within_a_factor_of_two(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(80, 300)) * (rng.random((80, 300)) < 0.05)
    basis = np.linalg.qr(rng.normal(size=(80, 4)))[0]
    loss = np.linalg.norm(rows - basis @ (basis.T @ rows), 2) ** 2
    assert loss <= _verified_norm(csr_array(rows), basis, rng) <= 2 * loss


@pytest.mark.parametrize("algorithm", ["misra-gries", "space-saving"])
def test_a_latecomer_that_kept_its_counter_has_only_an_exact_lower_bound(algorithm):
    sketch = create(algorithm, 2)
    sketch.update(["early", "b", "c"], [50, 10, 10])
    sketch.update("late", 100)
    assert (sketch.bounds("early"), sketch.bounds("late")) == ((50, 50), (100, 110))


def test_misra_gries_beats_count_min_on_rare_items_in_fewer_bytes():
    items = np.random.default_rng(0).zipf(1.3, 50_000).astype(str).tolist()
    rare = {item: count for item, count in Counter(items).items() if count <= 5}
    results = []
    for algorithm in ("misra-gries", "count-min"):
        sketch = create(algorithm, 256)
        sketch.update(items)
        error = np.mean([abs(sketch.estimate(item) - count) for item, count in rare.items()])
        results.append((error, len(sketch.to_bytes())))
    (error, size), (other_error, other_size) = results
    assert 10 * error < other_error
    assert size < other_size


def test_cfd_lacks_delta_row_by_row_and_more_in_blocks():
    rows = np.random.default_rng(0).normal(size=(300, 30)) / np.arange(1, 31) ** 0.5
    lacking = {}
    for block in (1, None):
        sketch = create("cfd", 8, block=block)
        sketch.update(rows)
        lacking[block] = (sketch.scatter - np.square(sketch.matrix()).sum()) / sketch.error_bound
    assert lacking[1] == pytest.approx(1)
    assert lacking[None] > 2
