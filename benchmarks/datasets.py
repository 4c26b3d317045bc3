"""The papers' generated matrices, and real data from files."""

import gzip
from pathlib import Path

import numpy as np

from sketchpipe.app._tools.evaluate.generators import adversarial, random_noisy

__all__ = ["adversarial", "embeddings", "matrix_file", "random_noisy", "words_file"]


def embeddings(count: int, dim: int, seed: int = 0) -> np.ndarray:
    """Unit float32 rows like a text model's: a common offset, a decaying spectrum and noise."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    signal = (rng.normal(size=(count, dim)) / np.arange(1, dim + 1) ** 0.6) @ basis
    rows = signal + (rng.normal(size=(count, dim)) + rng.normal(size=dim)) / np.sqrt(dim)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def matrix_file(path: Path) -> np.ndarray:
    """An svmlight file, or the `X` of a MATLAB file."""
    if path.suffix == ".mat":
        from scipy.io import loadmat

        return np.asarray(loadmat(path)["X"], float)
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(str(path))[0].toarray()


def words_file(path: Path) -> list[str]:
    data = path.read_bytes()
    return (gzip.decompress(data) if path.suffix == ".gz" else data).decode().split()
