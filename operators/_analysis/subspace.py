"""Scoring rows against a sketch's strongest directions."""

import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sketchpipe.operators._analysis.causes import Cause, blame_distance, blame_leverage, chief
from sketchpipe.operators._shared.checks import SketchError, shown
from sketchpipe.operators._shared.column_names import Names, in_order
from sketchpipe.operators._shared.numeric import EPSILON, TINY, Floats, norm
from sketchpipe.operators._shared.row_input import Rows

# A squared distance below this share of the terms that it was subtracted from has too few digits.
_CANCELLED = 1e-6
# In standard deviations. The squares of a row's values must have a finite sum.
_FARTHEST = 1e150


class Scores(NamedTuple):
    """How unusual each row is. Every value is finite."""

    distance: Floats
    """The Euclidean distance from the subspace."""
    leverage: Floats
    """The sum of (x·v)² / σ² over the components: how far out the row lies within the subspace."""
    ratio: Floats
    """distance² / residual, which is about 1 for a typical row."""


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    """A sketch's strongest directions, fixed when `RowSketch.subspace` made them."""

    components: Floats
    singular_values: Floats
    mean: Floats | None
    """What is subtracted from each row first; None unless the sketch is centred."""
    residual: float
    """An estimate of the mean squared distance from the subspace of the rows seen."""
    scale: Floats | None = None
    """What each column is then divided by; None unless the sketch is standardized."""
    columns: Names = None
    """The names by which a frame's columns are matched; None unless the sketch was fed one."""
    _axes: Floats = field(init=False)

    def __post_init__(self) -> None:
        # SciPy would otherwise copy the transpose for every sparse product.
        object.__setattr__(self, "_axes", np.ascontiguousarray(self.components.T))
        for array in (self.components, self.singular_values, self.mean, self.scale):
            if array is not None:
                array.setflags(write=False)

    @property
    def rank(self) -> int:
        """How many components there are."""
        return len(self.components)

    @property
    def dim(self) -> int:
        """The length of a row."""
        return len(self._axes)

    def __repr__(self) -> str:
        return f"<subspace of rank {self.rank} in {self.dim:,} dimensions>"

    def transform(self, rows: Any) -> Floats:
        """Each row's coordinates along the components, as a matrix of `rank` columns."""
        batch = self._checked(rows)
        if self._stays_sparse(batch):
            return self._sparse_coordinates(batch.csr())
        parts = [self._centred(chunk) @ self._axes for chunk, _ in batch.chunks()]
        return np.concatenate([np.empty((0, self.rank)), *parts])

    def score(self, rows: Any) -> Scores:
        """The scores of one row or of a matrix, as arrays with a value for each row."""
        batch = self._checked(rows)
        split = self._split_sparse if self._stays_sparse(batch) else self._split
        coordinates, distance = split(batch)
        with np.errstate(over="ignore"):
            leverage = np.square(coordinates / self.singular_values).sum(axis=1)
            ratio = np.square(distance) / max(self.residual, TINY)
        most = sys.float_info.max
        return Scores(distance, np.minimum(leverage, most), np.minimum(ratio, most))

    def causes(self, row: Any, by: str = "distance") -> list[Cause]:
        """Up to three columns that account for one row's score, likeliest first."""
        if by not in Scores._fields:
            raise SketchError(f"by must be distance, leverage or ratio, not {shown(by)}")
        batch = self._checked(row)
        if batch.count != 1:
            raise SketchError(f"causes takes one row, not {batch.count:,}")
        given = next(batch.chunks())[0][0]
        moved = self._centred(given)
        unit = norm(moved) or 1.0
        if by == "leverage":
            excess, shares = blame_leverage(moved / unit, self.components, self.singular_values)
        else:
            excess, shares = blame_distance(moved / unit, self.components)
        expected = (moved - excess * unit) * (1.0 if self.scale is None else self.scale)
        expected = expected if self.mean is None else expected + self.mean
        return [
            Cause(n, float(given[n]), float(expected[n]), float(shares[n])) for n in chief(shares)
        ]

    def _checked(self, rows: Any) -> Rows:
        batch = Rows(in_order(rows, self.columns))
        if batch.count and batch.dim != self.dim:
            raise SketchError(f"rows have dimension {batch.dim}, but the sketch has {self.dim}")
        return batch

    def _stays_sparse(self, batch: Rows) -> bool:
        return batch.sparse and batch.count > 0 and self.scale is None

    def _centred(self, chunk: Floats) -> Floats:
        chunk = chunk if self.mean is None else chunk - self.mean
        if self.scale is None:
            return chunk
        with np.errstate(over="ignore"):
            return np.clip(chunk / self.scale, -_FARTHEST, _FARTHEST)

    def _split(self, batch: Rows) -> tuple[Floats, Floats]:
        """The rows' coordinates and their distances."""
        coordinates, distances = [np.empty((0, self.rank))], [np.empty(0)]
        for chunk, _ in batch.chunks():
            chunk = self._centred(chunk)
            coordinates.append(chunk @ self._axes)
            rest = chunk - coordinates[-1] @ self.components
            distances.append(np.sqrt(np.einsum("ij,ij->i", rest, rest)))
        return np.concatenate(coordinates), np.concatenate(distances)

    def _sparse_coordinates(self, rows: Any) -> Floats:
        coordinates: Floats = rows @ self._axes
        return coordinates if self.mean is None else coordinates - self.mean @ self._axes

    def _split_sparse(self, batch: Rows) -> tuple[Floats, Floats]:
        rows = batch.csr()
        coordinates = self._sparse_coordinates(rows)
        terms = squares = rows.power(2).sum(axis=1)
        if self.mean is not None:
            terms = terms + self.mean @ self.mean
            squares = terms - 2 * (rows @ self.mean)
        squares = squares - np.square(coordinates).sum(axis=1)
        distance = np.sqrt(np.maximum(squares, 0.0))
        if len(close := np.flatnonzero(squares < _CANCELLED * terms)):
            coordinates[close], distance[close] = self._split(Rows(rows[close]))
        return coordinates, distance


def mean_residual(scatter: float, singular_values: Floats, count: int) -> float:
    # The floor is the subtraction's own round-off, so rows of exactly low rank do not stand out.
    return max(scatter - float(singular_values @ singular_values), 64 * EPSILON * scatter) / count
