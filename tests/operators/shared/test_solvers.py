import numpy as np
import pytest

from sketchpipe.operators._shared import solvers


@pytest.mark.parametrize("scale", [1e-199, 1, 1e215])
@pytest.mark.parametrize("rank", [1, 20, 96])
def test_the_top_pairs_of_a_middling_matrix_are_those_of_a_full_decomposition(scale, rank):
    rows = np.random.default_rng(rank).normal(size=(rank, 96))
    unit = rows.T @ rows / (rows**2).sum()
    values, vectors = solvers._eigh_top(unit * scale, 33)
    np.testing.assert_allclose(values / scale, np.linalg.eigvalsh(unit)[-33:], atol=1e-14)
    np.testing.assert_allclose(unit @ vectors, vectors * (values / scale), atol=1e-14)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(33), atol=1e-13)
