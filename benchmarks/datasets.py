"""The papers' generated matrices, and real data from files."""

import gzip
from pathlib import Path

import numpy as np


def random_noisy(rows: int = 10_000, dim: int = 500, signal: int = 30) -> np.ndarray:
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(dim, signal)))[0].T
    strengths = 1 - np.arange(signal) / signal
    return (rng.normal(size=(rows, signal)) * strengths) @ basis + rng.normal(size=(rows, dim)) / 10


def adversarial() -> np.ndarray:
    rng = np.random.default_rng(0)
    rows = np.zeros((10_000, 500))
    rows[:6800, :400] = rng.normal(size=(6800, 400))
    rows[6800:, 400:404] = rng.normal(size=(3200, 4))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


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
