"""The papers' generated matrices, and real data from files."""

import gzip
from pathlib import Path

import numpy as np

from sketchpipe.app._tools.evaluate.generators import adversarial, random_noisy

__all__ = ["adversarial", "matrix_file", "random_noisy", "words_file"]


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
