"""Drift and anomaly scores on real data, beside the exact answers.

An svmlight file must be in order of time. A MATLAB file holds `X`, and `y` marks its outliers.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.metrics import roc_auc_score

from benchmarks.datasets import matrix_file
from benchmarks.report import Report
from sketchpipe.operators import RowSketch, create, drift

_BATCH = 1024


def _sketch(rows: np.ndarray, size: int) -> RowSketch:
    sketch = create("lean-fd", size, center=True)
    for start in range(0, len(rows), _BATCH):
        sketch.update(rows[start : start + _BATCH])
    return sketch


def _covariance(rows: np.ndarray) -> np.ndarray:
    covariance = np.cov(rows.T)
    return covariance / covariance.trace()


def _drift(report: Report, path: Path) -> None:
    rows = matrix_file(path)
    tenth = len(rows) // 10
    pairs = {
        "first tenth against last": (rows[:tenth], rows[-tenth:]),
        "two random halves": np.array_split(np.random.default_rng(0).permutation(rows), 2),
    }
    report.section(f"Drift in {path.name}: centred lean-fd, size 32")
    found = []
    for name, (before, after) in pairs.items():
        result = drift(_sketch(before, 32), _sketch(after, 32))
        exact = np.linalg.norm(_covariance(after) - _covariance(before), 2)
        bounds = f"from {result.change_lower:.4f} to {result.change_upper:.4f}"
        report.note(name, f"{result.change:.4f}, {bounds}; exact {exact:.4f}")
        report.note("  its largest angle", f"{result.principal_angles[-1]:.1f}°")
        report.note("  its mean shift", f"{result.mean_shift:.2f}")
        found.append(result)
    report.at_least("the first over the second", found[0].change / found[1].change, 5)
    report.at_least("the same, at the worst", found[0].change_lower / found[1].change_upper, 1)


def _scores(report: Report, path: Path) -> None:
    rows, outliers = matrix_file(path), loadmat(path)["y"].ravel()
    centred = rows - rows.mean(axis=0)
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    sketch = _sketch(rows, 32)
    report.section(f"ROC area on {path.name}: centred lean-fd, size 32, beside exact PCA")
    for rank in (2, 5, 10, 20):
        exact = {
            "distance": np.linalg.norm(left[:, rank:] * values[rank:], axis=1),
            "leverage": np.square(left[:, :rank]).sum(axis=1),
        }
        for name, truth in exact.items():
            ours = roc_auc_score(outliers, getattr(sketch.score(rows, rank), name))
            theirs = roc_auc_score(outliers, truth)
            report.note(f"rank {rank}, {name}", f"{ours:.4f}; exact {theirs:.4f}")
            report.at_most("  the difference", abs(ours - theirs), 0.02)


def changes(report: Report, files: Sequence[Path]) -> None:
    for path in files:
        (_scores if path.suffix == ".mat" else _drift)(report, path)
