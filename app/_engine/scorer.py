"""What one shard's rows are scored against, and the threshold that they must pass."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchpipe.app._engine.quantiles import History, gaussian_leverage, gaussian_ratio
from sketchpipe.operators import RowSketch, Spectrum, Subspace
from sketchpipe.operators._analysis.rank import FIXED_RANK, default_rank, suited_rank
from sketchpipe.schemas._records import Rows
from sketchpipe.schemas.anomalies import AnomalyColumn
from sketchpipe.schemas.config import StreamConfig

_OVERHEAD_BYTES = 1200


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
        if history and (quantile := stream.anomaly_quantile):
            if stream.anomaly_score == "leverage":
                self._unit = gaussian_leverage(quantile, subspace, sketch.count)
            else:
                self._unit = gaussian_ratio(quantile, subspace, values[rank:], sketch.count)
            self._threshold = self._unit * history.threshold()
            if stream.anomaly_score == "distance":
                self._threshold = math.sqrt(self._threshold * subspace.residual)

    def anomalies(self, rows: Rows) -> Iterator[tuple[int, dict[str, Any]]]:
        """The place of each row above the threshold, and the fields of `Anomaly` that say why."""
        by = self._stream.anomaly_score
        scores = self._subspace.score(rows)
        if self._history:
            squared = scores.leverage if by == "leverage" else scores.ratio
            self._history.add(np.minimum(squared, math.sqrt(sys.float_info.max)) / self._unit)
        names, rank = self._stream.columns, self._subspace.rank
        for place in np.flatnonzero(getattr(scores, by) > self._threshold).tolist():
            columns = [
                AnomalyColumn(name=names[cause.index] if names else None, **cause._asdict())
                for cause in self._subspace.causes(rows[place : place + 1], by)
            ]
            fields = {name: float(score[place]) for name, score in scores._asdict().items()}
            yield place, fields | {"threshold": self._threshold, "rank": rank, "columns": columns}


def _rank(stream: StreamConfig, spectrum: Spectrum) -> int:
    rank = stream.anomaly_rank
    if stream.anomaly_score == "leverage":
        return rank or FIXED_RANK
    if rank is None and stream.anomaly_quantile:
        return suited_rank(*spectrum)
    # From a subspace that spans every column, all distances are 0.
    return min(rank, spectrum.components.shape[1] - 1) if rank else default_rank(*spectrum)
