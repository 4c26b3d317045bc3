"""The coordinator of rows."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sample import Sample, rescaled, samples_of
from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._directions.lean_fd import LeanFD
from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.codec import Fields
from sketchpipe.operators._shared.numeric import NO_ROWS, NO_VALUES, Floats
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators.tracking._coordinator import Coordinator
from sketchpipe.operators.tracking._report import Report


class RowCoordinator(Coordinator, RowSketch):
    """`error_bound` bounds ‖AᵀA − BᵀB‖₂, where A is every row that any site has seen."""

    algorithm = "tracked-rows"

    @property
    def error_bound(self) -> float:
        if self._inner is not None:
            return float(self._inner.error_bound) + self._missing() + self._rounding()
        top = self.spectrum(1).explained_variance_ratio
        return self._sample_error(self.dim or 1, float(top.sum()))

    def matrix(self) -> Floats:
        rows: Floats = rescaled(*self._sample()) if self._inner is None else self._inner.matrix()
        rows = rows.reshape(len(rows), len(self._mean))
        return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows

    def samples(self) -> list[Sample] | None:
        return samples_of(*self._sample()) if self._inner is None else None

    def _sample(self) -> tuple[Floats, Floats]:
        """P3's rows, and the lengths that they stand for."""
        if self._pool is None:
            return NO_ROWS, NO_VALUES
        return self._pool.records, np.sqrt(self._total_weight * self._pool.shares(self._count))

    def _most_values(self, dim: int) -> int:
        return (self._size + 1) * (dim + 3) + self._roster_bytes() // 8

    def _new_inner(self) -> Sketch:
        return LeanFD(self._size, alpha=1.0)

    def _note(self, report: Report) -> None:
        if not self._count:
            self._mean = np.zeros(len(report._sum))
        elif report.dim != self.dim:
            raise SketchError(f"rows have dimension {report.dim}, but the sketch has {self.dim}")
        moved = (report._sum - report.count * self._mean) / float(self._count + report.count)
        self._mean = self._mean + moved
        self._norm = math.sqrt(self._total_weight + report.weight)

    def _fold_reports(self, reports: Sequence[Report]) -> None:
        self._inner.update(np.concatenate([report._records for report in reports]))

    def _ingest(self, batch: Rows) -> None:
        self.update()

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        self._absorb_coordinators(others)

    def _dump(self) -> dict[str, object]:
        return super()._dump() | self._dump_coordinator()

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._restore_coordinator(fields, len(self._mean))
