"""How far a sketch of rows is from the exact answer. Wide data never gets a dim by dim matrix."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, eigsh

from sketchpipe.app._tools.evaluate.data import RowData
from sketchpipe.app._tools.evaluate.report import Column
from sketchpipe.app._tools.files.batch import Floats
from sketchpipe.operators import RowSketch, Sketch
from sketchpipe.schemas.errors import ConfigError

MAX_GRAM_DIM = 1024
_CHUNK_ROWS = 2048
_ROUND_OFF = 1e-12  # A smaller share of ‖A‖²_F counts as zero.
_MIN_SCATTER = 1e-280  # Above this, such a share does not underflow.


class RowJudge:
    """Works with AᵀA / ‖A‖²_F, whose eigenvalues sum to 1."""

    columns = (
        Column("covariance_error", "covariance error", "log"),
        Column("projection_error", "projection error", "linear", ".4f"),
    )

    def __init__(self, data: RowData, rank: int, center: bool = False) -> None:
        self._data = data
        self._rank = rank
        self._center = center
        self._start = np.random.default_rng(0).normal(size=data.dim)
        self._scatter, self._square = _square(data, center)
        if self._scatter < _MIN_SCATTER:
            what = "the same" if center else "zero"
            raise ConfigError(f"{data.name}: its rows are all {what}, or too nearly so to measure")
        if isinstance(self._square, np.ndarray):
            top = np.linalg.eigvalsh(self._square / self._scatter)[-rank:]
        else:
            top = eigsh(self._square / self._scatter, rank, v0=self._start, tol=1e-10)[0]
        self._numeric_rank = 1 / float(top.max())
        self._tail = 1 - float(top.sum())

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "dim": self._data.dim,
            "center": self._center,
            "numeric_rank": self._numeric_rank,
            "rank": self._rank,
        }

    @property
    def description(self) -> str:
        rows = "centred rows" if self._center else "rows"
        return (
            f"{len(self._data):,} {rows} of dimension {self._data.dim:,}, "
            f"numeric rank {self._numeric_rank:.2f}"
        )

    @property
    def notes(self) -> list[str]:
        projection = f"Projection error is at rank {self._rank}, where 1 is the best possible."
        if not self._has_tail:
            projection = f"{self._rank} directions hold it all: projection error needs less --rank."
        return ["Covariance error and bound are shares of the rows' sum of squares.", projection]

    def errors(self, sketch: Sketch) -> dict[str, float | None]:
        assert isinstance(sketch, RowSketch)
        bound = sketch.shifted_error_bound
        return {
            "covariance_error": self._covariance_error(sketch.matrix(), sketch.shift),
            "projection_error": self._projection_error(sketch),
            "bound": None if bound is None else bound / self._scatter,
        }

    @property
    def _has_tail(self) -> bool:
        return self._tail > 100 * _ROUND_OFF

    def _covariance_error(self, kept: Floats, shift: float) -> float:
        dim = self._data.dim

        def gap(x: Floats) -> Any:
            return (self._square @ x - kept.T @ (kept @ x) - shift * x) / self._scatter

        if isinstance(self._square, np.ndarray):
            whole = self._square - kept.T @ kept - shift * np.eye(dim)
            values = np.linalg.eigvalsh(whole / self._scatter)
        elif np.linalg.norm(gap(self._start)) < _ROUND_OFF:
            return 0.0  # The iteration cannot start from a zero vector.
        else:
            operator = LinearOperator((dim, dim), gap, dtype=float)
            values = eigsh(operator, 1, v0=self._start, tol=1e-5)[0]
        error = float(np.abs(values).max())
        return error if error > _ROUND_OFF else 0.0

    def _projection_error(self, sketch: RowSketch) -> float | None:
        if not self._has_tail:
            return None
        directions = sketch.spectrum(self._rank).components
        caught = sum(float(each @ (self._square @ each)) for each in directions)
        return (1 - caught / self._scatter) / self._tail


def _square(data: RowData, center: bool) -> tuple[float, Any]:
    """‖A‖²_F, and AᵀA: a matrix if it is small, or else an operator."""
    rows, dim = data.matrix, data.dim
    mean = _mean(data) if center else np.zeros(dim)
    if dim <= MAX_GRAM_DIM:
        gram = np.zeros((dim, dim))
        for (chunk,) in data.batches(_CHUNK_ROWS):
            moved = (chunk.toarray() if issparse(chunk) else chunk) - mean
            gram += moved.T @ moved
        return float(gram.trace()), gram
    if issparse(rows):
        # Centring would fill the rows in, so the mean is taken off inside each product.
        zeros = len(data) - np.bincount(rows.indices, minlength=dim)
        scatter = np.square(rows.data - mean[rows.indices]).sum() + zeros @ mean**2
    else:
        rows, mean = rows - mean if center else rows, np.zeros(dim)
        scatter = np.einsum("ij,ij->", rows, rows)

    def times(x: Floats) -> Any:
        image = rows @ x.ravel() - mean @ x.ravel()
        return rows.T @ image - mean * image.sum()

    return float(scatter), LinearOperator((dim, dim), times, dtype=float)


def _mean(data: RowData) -> Floats:
    mean: Floats = np.asarray(data.matrix.mean(axis=0)).ravel()
    if not issparse(data.matrix):
        # A second pass takes out the round-off of the first, which could pass for spread.
        mean += sum((chunk - mean).sum(axis=0) for (chunk,) in data.batches(_CHUNK_ROWS)) / len(
            data
        )
    return mean
