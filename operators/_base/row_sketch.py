"""What all sketches of rows share: checks, the mean, centring and the spectrum."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from sketchpipe.operators._analysis.spectrum import Spectrum, shortfall, spectrum_of
from sketchpipe.operators._analysis.subspace import Scores, Subspace, mean_residual
from sketchpipe.operators._base.centring import Group, centre, join
from sketchpipe.operators._base.sample import Sample
from sketchpipe.operators._base.sketch import ENVELOPE_BYTES, Sketch, mismatch
from sketchpipe.operators._shared.checks import MAX_DIM, MAX_VALUE, SketchError, flag, whole_number
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.column_names import Names, check_places, in_order, names_of
from sketchpipe.operators._shared.numeric import (
    NO_ROWS,
    NO_VALUES,
    TINY,
    Floats,
    column_sums,
    norm,
    sum_of_squares,
)
from sketchpipe.operators._shared.row_input import Rows


class _Default(int):
    """Marks the default rank, so that having fewer directions than that gives no warning."""


_DEFAULT_RANK = _Default(10)


class RowSketch(Sketch):
    """A few rows B that stand for all the rows A seen, so that BᵀB is close to AᵀA.

    `error_bound` bounds ‖AᵀA − BᵀB‖₂. With `center=True`, A is the rows less their mean.
    """

    kind = "rows"
    one_sided: ClassVar[bool] = False
    """Whether BᵀB never exceeds AᵀA, but for round-off."""
    max_dim: ClassVar[int] = MAX_DIM
    """The longest row that the algorithm takes."""
    _default_size = 32
    _max_size = 4096
    _columns: Names = None

    def __init__(self, size: int, *, center: bool = False) -> None:
        super().__init__(size)
        self._center = flag("center", center)
        self._mean = NO_VALUES
        # The root of the scatter, which unlike the scatter does not underflow.
        self._norm = 0.0
        # Used only when centring; centring.py explains them.
        self._residue = NO_VALUES
        self._slip = 0.0

    @property
    def dim(self) -> int | None:
        """The length of a row; None until the first row fixes it."""
        return len(self._mean) or None

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the first pandas frame seen. Later frames are matched to them."""
        return self._columns

    @property
    def mean(self) -> Floats:
        """The mean of the rows seen, centred or not; empty before the first row."""
        return self._mean.copy()

    @property
    def scale(self) -> Floats | None:
        """What `standardize` divides each column by: its standard deviation, or 1 if that is 0."""
        return None

    @property
    def scatter(self) -> float:
        """‖A‖²_F: `total_weight`, or with `center=True` the squared distances to the mean."""
        return self._norm**2 if self._center else self._total_weight

    @property
    def shift(self) -> float:
        """BᵀB + shift · I is the sketch's best estimate of AᵀA. It is 0 except in `robust-fd`."""
        return 0.0

    @property
    def shifted_error_bound(self) -> float | None:
        """A bound on ‖AᵀA − (BᵀB + shift · I)‖₂."""
        bound = self.error_bound
        return None if bound is None else bound - self.shift

    def max_bytes(self, dim: int) -> int:
        dim = whole_number("dim", dim, 0, MAX_DIM)
        return ENVELOPE_BYTES + 8 * (self._most_values(dim) + dim * (1 + self._center))

    def update(self, rows: Any) -> None:
        """Add one row or a matrix, dense or SciPy sparse: all of it, or on an error none."""
        batch = Rows(in_order(rows, self._columns))
        if not batch.count:
            return
        draft = self.copy()
        draft._expect(batch)
        draft._ingest(batch)
        if self._columns is None and (names := names_of(rows)):
            draft._columns = names
        self._adopt(draft)

    @abstractmethod
    def matrix(self) -> Floats:
        """B, as a new array of at most `size` rows. It covers every row seen."""

    def samples(self) -> list[Sample] | None:
        """The rows that a sampler kept, heaviest first; None if this is not a sampler."""
        return None

    def spectrum(self, top: int | None = None) -> Spectrum:
        """The strongest `top` directions of `matrix()`, or as many as exist."""
        limit = None if top is None else whole_number("top", top, 0)
        return spectrum_of(self.matrix(), self._norm, limit)

    def subspace(self, rank: int | None = 10) -> Subspace:
        """The strongest `rank` directions, or as many as exist, ready to apply to many rows."""
        limit = None if rank is None else whole_number("rank", rank, 0)
        if not self._count:
            raise SketchError("the sketch has seen no rows, so it has no subspace")
        values, components, _ = self.spectrum(limit)
        mean = self.mean if self._center else None
        return Subspace(components, values, mean, self.residual(values), self.scale, self._columns)

    def residual(self, singular_values: Floats) -> float:
        """The rows' mean squared distance from the top directions, given their singular values."""
        return mean_residual(self.scatter, singular_values, self._count)

    def column_shares(self) -> Floats:
        """An estimate of each column's share of `scatter`."""
        rows = self.matrix().reshape(-1, len(self._mean)) if self._count else NO_ROWS
        # The weight that a one-sided sketch has dropped may belong to any column, so divide by the
        # true total. Other sketches have a noisy total, so divide by their own.
        whole = self._norm if self.one_sided else norm(rows)
        shares: Floats = np.square(rows / (whole or 1.0)).sum(axis=0)
        return shares

    def transform(self, rows: Any, rank: int | None = None) -> Floats:
        """The rows' coordinates along the strongest `rank` directions, or along all."""
        return self._subspace_or_warn(rank).transform(rows)

    def score(self, rows: Any, rank: int | None = _DEFAULT_RANK) -> Scores:
        """How unusual each row is. To score many batches, keep a `subspace()` instead."""
        return self._subspace_or_warn(rank).score(rows)

    def _subspace_or_warn(self, rank: int | None) -> Subspace:
        """Warns if the rank falls short, since the caller never sees the subspace."""
        subspace = self.subspace(rank)
        if rank is not None and rank is not _DEFAULT_RANK and subspace.rank < rank:
            message = shortfall("rank", rank, subspace.rank, self._size, self.dim)
            warnings.warn(message, stacklevel=3)
        return subspace

    def _unsaved(self) -> dict[str, Any]:
        return {"_columns": self._columns} if self._columns else {}

    def _most_values(self, dim: int) -> int:
        """The most that the algorithm's own arrays take when saved, in units of 8 bytes."""
        return self._size * dim

    @abstractmethod
    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        """Add other sketches to a draft, and the rows that centring puts between them."""

    @abstractmethod
    def _ingest(self, batch: Rows) -> None:
        """Add a batch to a draft, passing every row through `_tallied` or `_tally_sparse`."""

    def _expect(self, batch: Rows) -> None:
        """Let a draft's first batch fix its dimension, and refuse any other."""
        if batch.dim > self.max_dim:
            raise SketchError(
                f"{self.algorithm} takes rows of at most {self.max_dim:,} values, not "
                f"{batch.dim:,}; use lean-fd for longer ones"
            )
        if not self._count:
            self._mean = np.zeros(batch.dim)
        elif batch.dim != self.dim:
            raise SketchError(f"rows have dimension {batch.dim}, but the sketch has {self.dim}")

    def _tally_sparse(self, rows: Any) -> None:
        """Add checked CSR rows to the totals of a sketch that is not centred."""
        n, dim = rows.shape
        squares = sum_of_squares(rows.data)
        self._norm = math.hypot(self._norm, norm(rows.data, squares))
        total = np.bincount(rows.indices, rows.data, dim)
        self._mean = self._mean + (total - n * self._mean) / float(self._count + n)
        self._count += n
        self._total_weight += squares

    def _tallied(self, batch: Rows, *chunk_rows: int) -> Iterator[Floats]:
        """The rows to sketch, each chunk being added to the totals as it passes."""
        for chunk, squares in batch.chunks(*chunk_rows):
            n = len(chunk)
            if self._center:
                group, chunk, slip = centre(chunk)
                self._slip += slip
                self._norm = math.hypot(self._norm, norm(chunk))
                yield self._join([group])
            else:
                self._norm = math.hypot(self._norm, norm(chunk, squares))
                total = column_sums(chunk) if n > 1 else chunk[0]
                self._mean = self._mean + (total - n * self._mean) / float(self._count + n)
            self._count += n
            self._total_weight += squares
            yield chunk

    def _join(self, groups: list[Group]) -> Floats:
        """Include `groups` in the mean, and return the rows that correct the scatter for that."""
        if self._count:
            groups = [Group(self._count, self._mean, self._residue), *groups]
        (_, self._mean, self._residue), between, slip = join(groups)
        self._norm = math.hypot(self._norm, norm(between))
        self._slip += slip
        return between

    def _centring_error(self) -> float:
        """The most that round-off in centring has moved the scatter matrix."""
        if not (self._center and self._norm):
            return 0.0
        return self._slip * (2 * self._norm + self._slip) + TINY

    def _absorb(self, others: Sequence[Self]) -> None:
        for other in others:
            if other.dim != self.dim:
                raise mismatch("dimension", self.dim, other.dim)
            if other._columns:
                check_places(self._columns, other._columns)
                self._columns = self._columns or other._columns
        self._norm = math.hypot(self._norm, *(other._norm for other in others))
        if self._center:
            self._slip += math.hypot(*(other._slip for other in others))
            between = self._join([Group(o._count, o._mean, o._residue) for o in others])
        else:
            counts = np.array([float(other._count) for other in others])
            offsets = np.array([other._mean for other in others]) - self._mean
            self._mean = self._mean + counts @ offsets / (self._count + counts.sum())
            between = offsets[:0]
        self._fold_sketches(others, between)

    def _dump(self) -> dict[str, object]:
        fields = {"dim": len(self._mean), "mean": pack_floats(self._mean), "norm": self._norm}
        if self._center:
            fields |= {"mean_residue": pack_floats(self._residue), "slip": self._slip}
        return fields

    def _restore(self, fields: Fields) -> None:
        dim = fields.integer("dim", 0, self.max_dim)
        if bool(dim) != bool(self._count):
            raise damaged("dim and count disagree")
        # Twice what the largest rows can reach, which leaves room for round-off.
        limit = 2 * MAX_VALUE
        self._total_weight = fields.amount("total_weight", self._count * dim * limit**2)
        self._mean = fields.floats("mean", dim, -limit, limit)
        most = 2 * math.sqrt(self._total_weight) + math.sqrt(self._count * dim * TINY)
        self._norm = fields.amount("norm", most)
        if self._center:
            self._residue = fields.floats("mean_residue", dim, -limit, limit)
            self._slip = fields.amount("slip", self._count * dim * limit)
