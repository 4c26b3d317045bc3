"""What one shard's rows are scored against, and the threshold that they must pass."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchpipe.app._engine.quantiles import (
    History,
    gaussian_leverage,
    gaussian_mahalanobis,
    gaussian_ratio,
)
from sketchpipe.operators import RowSketch, Spectrum, Subspace
from sketchpipe.operators._analysis.rank import FIXED_RANK, default_rank, suited_rank
from sketchpipe.operators._shared.solvers import complete_basis
from sketchpipe.schemas._records import Rows
from sketchpipe.schemas.anomalies import AnomalyColumn
from sketchpipe.schemas.config import StreamConfig

_OVERHEAD_BYTES = 1200
_MAX_WHITENED_DIM = 32
# The spread given to a direction in which no row has varied, over that of the weakest other one.
_UNSEEN_SPREAD = 1e-2


class Scorer:
    """Fixed when it is made. A `history` gives the threshold, and gets every score."""

    def __init__(self, stream: StreamConfig, sketch: RowSketch, history: History | None) -> None:
        self._stream, self._history = stream, history
        spectrum = sketch.spectrum()
        rank = _rank(stream, spectrum)
        values = spectrum.singular_values
        self._subspace = subspace = Subspace(
            spectrum.components[:rank].copy(),
            values[:rank],
            sketch.mean if sketch.settings.get("center") else None,
            sketch.residual(values[:rank]),
            sketch.scale,
        )
        self.nbytes = _OVERHEAD_BYTES + 16 * subspace.dim * (subspace.rank + 1)
        self._threshold = stream.anomaly_threshold or 0.0
        self._count = sketch.count
        self._whole = _whole_space(stream, sketch, spectrum, subspace)
        if history and (quantile := stream.anomaly_quantile):
            if self._whole:
                self.nbytes += _OVERHEAD_BYTES // 2 + 16 * subspace.dim**2
                self._unit = gaussian_mahalanobis(quantile, len(values), sketch.count)
            elif stream.anomaly_score == "leverage":
                self._unit = gaussian_leverage(quantile, subspace, sketch.count)
            else:
                self._unit = gaussian_ratio(quantile, subspace, values[rank:], sketch.count)
            self._threshold = self._unit * history.threshold()
            if self._whole:
                self._threshold = math.sqrt(self._threshold)
            elif stream.anomaly_score == "distance":
                self._threshold = math.sqrt(self._threshold * subspace.residual)

    def anomalies(self, rows: Rows) -> Iterator[tuple[int, dict[str, Any]]]:
        """The place of each row above the threshold, and the fields of `Anomaly` that say why."""
        by = self._stream.anomaly_score
        judge, by = (self._whole, "leverage") if self._whole else (self._subspace, by)
        scores = judge.score(rows)
        judged = getattr(scores, by)
        if self._history:
            squared = scores.leverage if by == "leverage" else scores.ratio
            squared = np.minimum(squared, math.sqrt(sys.float_info.max))
            if self._whole:
                squared = squared * self._count
                judged = np.sqrt(squared)
            self._history.add(squared / self._unit)
        if not len(places := np.flatnonzero(judged > self._threshold).tolist()):
            return
        reported = (self._subspace.score(rows) if self._whole else scores)._asdict()
        reported |= {"mahalanobis": judged} if self._whole else {}
        names, rank = self._stream.columns, self._subspace.rank
        for place in places:
            columns = [
                AnomalyColumn(name=names[cause.index] if names else None, **cause._asdict())
                for cause in judge.causes(rows[place : place + 1], by)
            ]
            fields = {name: float(score[place]) for name, score in reported.items()}
            yield place, fields | {"threshold": self._threshold, "rank": rank, "columns": columns}


def _whole_space(
    stream: StreamConfig, sketch: RowSketch, spectrum: Spectrum, top: Subspace
) -> Subspace | None:
    """Every direction, if rows are to be judged by their Mahalanobis distance.

    In a plain distance the noisiest sensors drown a fault in a quiet one. Weighing each direction
    by its own spread needs the exact scatter matrix, and several rows for each column.
    """
    values, dim = spectrum.singular_values, top.dim
    wanted = stream.anomaly_quantile and stream.anomaly_score == "distance"
    if not wanted or stream.anomaly_rank or sketch.algorithm != "covariance" or not len(values):
        return None
    if dim > min(_MAX_WHITENED_DIM, sketch.size, sketch.count // 3):
        return None
    values = np.append(values, np.full(dim - len(values), _UNSEEN_SPREAD * values[-1]))
    return Subspace(complete_basis(spectrum.components, dim), values, top.mean, 1.0, top.scale)


def _rank(stream: StreamConfig, spectrum: Spectrum) -> int:
    rank = stream.anomaly_rank
    if stream.anomaly_score == "leverage":
        return rank or FIXED_RANK
    if rank is None and stream.anomaly_quantile:
        return suited_rank(*spectrum)
    # From a subspace that spans every column, all distances are 0.
    return min(rank, spectrum.components.shape[1] - 1) if rank else default_rank(*spectrum)
