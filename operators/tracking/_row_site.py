"""A site of rows: P1, P2 and P3."""

from typing import Any

import numpy as np

from sketchpipe.operators._directions.kernel import shrink
from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.numeric import NO_VALUES, Floats
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators.tracking._protocol import Protocol
from sketchpipe.operators.tracking._report import Report
from sketchpipe.operators.tracking._site import Parts, TrackingSite

# Directions are orthogonal only to round-off, so the strongest is taken to be a little stronger.
_MARGIN = 1 + 1e-9
_MIN_BLOCK = 256


class RowSite(TrackingSite):
    """Holds a few hundred rows at most, besides `protocol.size` directions."""

    def __init__(self, protocol: Protocol, seed: int | None = None) -> None:
        if protocol.kind != "rows":
            raise SketchError(f"a site of rows cannot run {protocol}")
        super().__init__(protocol, seed)
        self._sum = NO_VALUES
        self._pieces: list[Floats] = []
        self._held_rows = 0
        self._orthogonal = True
        self._strongest = 0.0  # At least the weight of any direction of the pieces.
        self._error = 0.0

    def update(self, rows: Any) -> list[Report]:
        """Add one row or a matrix, dense or SciPy sparse: all of it, or on an error none."""
        batch = Rows(rows)
        if not batch.count:
            return []
        if len(self._sum) not in (0, batch.dim):
            raise SketchError(f"rows have dimension {batch.dim}, but the site has {len(self._sum)}")
        # A first pass checks every value before anything changes.
        total = self._sum if len(self._sum) else np.zeros(batch.dim)
        squares = []
        for chunk, _ in batch.chunks():
            total = total + chunk.sum(axis=0)
            squares.append(np.einsum("ij,ij->i", chunk, chunk))
        weights = np.concatenate(squares)
        self._sum, weight = total, float(weights.sum())
        due = self._admit(batch.count, weight)
        if self._protocol._sampling:
            places, parts = self._draw(weights)
            chosen = batch.values[places]
            chosen = np.asarray(chosen.toarray() if batch.sparse else chosen, np.float64)
            return self._send_sample(chosen, parts, due)
        self._hold(batch, weight)
        if self._protocol.name == "p2" and not due:
            if self._strongest + self._error > self._promise.held:
                self._shrink()
            if self._strongest + self._error > self._promise.held:
                self._renew()
                return self._report(self._release())
        return self._report(self._release(), due=True) if due else []

    def _hold(self, batch: Rows, weight: float) -> None:
        block = max(_MIN_BLOCK, self._protocol.size)
        if batch.dim <= 2 * block:  # A step then uses the dim by dim product.
            block *= 64
        for chunk, _ in batch.chunks():
            for start in range(0, len(chunk), block):
                self._pieces.append(chunk[start : start + block].copy())
                self._held_rows += len(self._pieces[-1])
                self._orthogonal = False
                if self._held_rows > _MIN_BLOCK + self._protocol.size:
                    self._shrink()
        self._strongest += weight

    def _shrink(self) -> None:
        """Turn the pieces into orthogonal directions, by a step of Frequent Directions."""
        if self._orthogonal:
            return
        step = shrink(self._pieces, self._protocol.size, lambda w, delta, _: np.full(len(w), delta))
        self._error += step.error
        self._keep(step.rows)

    def _keep(self, directions: Floats) -> None:
        self._pieces, self._held_rows, self._orthogonal = [directions], len(directions), True
        self._strongest = _MARGIN * float(np.square(directions).sum(axis=1).max(initial=0.0))

    def _release(self) -> Parts:
        none = np.empty((0, len(self._sum)))
        if self._protocol.name == "p2" and self._promise.held:
            if self._strongest > self._promise.held:
                self._shrink()
                (directions,) = self._pieces
                heavy = _MARGIN * np.square(directions).sum(axis=1) > self._promise.held
                sent = directions[heavy]
                self._keep(directions[~heavy])
            else:
                sent = none
        else:
            if self._held_rows > min(self._protocol.size, len(self._sum)):
                self._shrink()
            sent = np.concatenate([none, *self._pieces])
            self._keep(none)
        parts = {"_records": sent, "_sum": self._sum, "_error": self._error}
        self._sum, self._error = np.zeros(len(self._sum)), 0.0
        return parts
