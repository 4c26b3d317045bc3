"""What the streaming samplers share: some of the rows as given, and what each stands for.

Weights are kept as their roots, here called lengths, which do not underflow.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._base.randomised import Randomised
from sketchpipe.operators._base.sample import Sample, rescaled, samples_of
from sketchpipe.operators._shared.checks import MAX_VALUE
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import NO_ROWS, NO_VALUES, Floats, Indices, row_norms
from sketchpipe.operators._shared.row_input import Rows

# Far above any length that valid rows can produce, and still safe to square and sum.
MAX_LENGTH = 1e140
# The object, its attributes and the arrays' headers, as tracemalloc sees them on CPython.
_OVERHEAD_BYTES = 1100


class Sampler(Randomised):
    """Keeps at most `size` of the rows, rescaled so that BᵀB is AᵀA on average."""

    guarantee = "none"

    _rows = NO_ROWS
    _lengths = NO_VALUES

    @abstractmethod
    def _admit(self, lengths: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Sample from the stored rows followed by new rows, which have these lengths.

        Returns the positions of the chosen rows, and the length that each stands for.
        """

    @abstractmethod
    def _combine(self, others: Sequence[Self], rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Like `_admit`, for the stored rows followed by those of each other sketch."""

    @property
    def error_bound(self) -> None:
        return None

    @property
    def nbytes(self) -> int:
        return _OVERHEAD_BYTES + self._rows.nbytes + self._lengths.nbytes + self._mean.nbytes

    def matrix(self) -> Floats:
        return rescaled(self._rows, self._lengths)

    def samples(self) -> list[Sample]:
        return samples_of(self._rows, self._lengths)

    def _most_values(self, dim: int) -> int:
        return self._size * (dim + 1)

    def _ingest(self, batch: Rows) -> None:
        if batch.sparse:
            rows = batch.csr()
            self._tally_sparse(rows)
            lengths = row_norms(rows)
        else:
            rows = batch.values
            lengths = np.concatenate([row_norms(chunk) for chunk in self._tallied(batch)])
        held = self._rows.reshape(len(self._rows), batch.dim)
        chosen, self._lengths = self._admit(lengths, self._next_generator())
        new = chosen >= len(held)
        arrivals = rows[chosen[new] - len(held)]
        self._rows = np.empty((len(chosen), batch.dim))
        self._rows[~new] = held[chosen[~new]]
        self._rows[new] = arrivals.toarray() if batch.sparse else arrivals

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        chosen, self._lengths = self._combine(others, self._next_generator())
        self._rows = np.concatenate([each._rows for each in (self, *others)])[chosen]

    def _dump(self) -> dict[str, object]:
        return {
            **super()._dump(),
            "rows": len(self._rows),
            "sampled": pack_floats(self._rows),
            "lengths": pack_floats(self._lengths),
        }

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        dim = len(self._mean)
        held = fields.integer("rows", 0, self._size if dim else 0)
        values = fields.floats("sampled", held * dim, -MAX_VALUE, MAX_VALUE)
        self._rows = values.reshape(held, dim)
        self._lengths = fields.floats("lengths", held, 0.0, MAX_LENGTH)
        if not self._rows.any(axis=1).all():
            raise damaged("a sampled row is zero")
