"""Sparse Frequent Directions (Ghashami, Liberty and Phillips, 2016)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

from sketchpipe.operators._base.randomised import Randomised
from sketchpipe.operators._directions.fd import FD
from sketchpipe.operators._directions.sparse_kernel import (
    ALPHA,
    FAILURE_PROBABILITY,
    OVERSAMPLING,
    compress,
)
from sketchpipe.operators._shared.codec import Fields, damaged
from sketchpipe.operators._shared.numeric import TINY, Floats, norm
from sketchpipe.operators._shared.row_input import Rows
from sketchpipe.operators._shared.sparse_rows import SparseRows

# With 32 MiB of scratch space, a large batch is compressed in fewer steps than the buffer needs.
_SCRATCH_VALUES = 2**22


class SparseFD(Randomised, FD):
    """Buffers rows sparse, until size · dim non-zeros or dim rows, then compresses them at once.

    Except with `failure_probability`, for every k < c = 6 · size / 41, the error is at most
    ‖A − A_k‖²_F / (c − k). Saving writes the buffer as it is. Reading compresses it in a copy,
    which is remembered until the next change.
    """

    algorithm = "sparse-fd"
    guarantee = "probable"

    _needs_only_product = False
    _held = SparseRows()
    _settled: tuple[Floats, float] | None = None

    @property
    def failure_probability(self) -> float:
        return FAILURE_PROBABILITY

    @property
    def error_bound(self) -> float:
        return self._settle()[1]

    @property
    def nbytes(self) -> int:
        remembered = self._settled[0].nbytes if self._settled else 0
        return super().nbytes + self._held.nbytes + remembered

    def matrix(self) -> Floats:
        return self._settle()[0].copy()

    def _most_values(self, dim: int) -> int:
        return self._size * dim + math.ceil((1.5 * self._size + 0.5) * dim)

    def _promised_rank(self, size: int) -> float:
        return ALPHA * size

    def _settle(self) -> tuple[Floats, float]:
        """B and its error bound, with the buffered rows included. Cached until the next change."""
        if not self._held.rows:
            return self._rows, self._error
        if self._settled is None:
            draft = self.copy()
            draft._flush()
            self._settled = draft._rows, draft._error
        return self._settled

    def _ingest(self, batch: Rows) -> None:
        if not self._count:
            self._rows = self._rows.reshape(0, batch.dim)
        for rows in batch.sparse_chunks():
            self._tally_sparse(rows)
            self._hold(SparseRows.of(rows))

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        super()._fold_sketches(others, between)
        for other in others:
            self._hold(other._held)

    def _hold(self, rows: SparseRows) -> None:
        self._held, self._settled = self._held.plus(rows), None
        dim = len(self._mean)
        if self._held.rows >= dim or self._held.values >= self._size * dim:
            self._flush()

    def _flush(self) -> None:
        rows, self._held = self._held.csr(len(self._mean)), SparseRows()
        rng = self._next_generator()
        for block in self._blocks(rows):
            # Compressing a block with few rows would not make it smaller.
            worthwhile = block.nnz and block.shape[0] > self._size + OVERSAMPLING
            if worthwhile and (compressed := compress(block, self._size, rng)):
                dense, error = compressed
                self._error += error
                # In one step, as the verifier assumed.
                self._fold_in_blocks([dense], len(dense), len(dense))
            elif block.nnz:
                self._fold((chunk for chunk, _ in Rows(block).chunks()), block.shape[0])

    def _blocks(self, rows: Any) -> Iterator[Any]:
        count, dim = rows.shape
        most = 2 * max(dim, _SCRATCH_VALUES // (2 * (self._size + OVERSAMPLING)))
        step = math.ceil(count / math.ceil(count / most))
        for start in range(0, count, step):
            yield rows if step == count else rows[start : start + step]

    def _dump(self) -> dict[str, object]:
        return super()._dump() | self._held.dump()

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        dim = len(self._mean)
        self._held = SparseRows.restore(fields, dim, min(dim, self._count), self._size * dim)
        if any(norm(run.values) > 1.01 * self._norm + TINY for run in self._held.runs):
            raise damaged("held_values outweigh the rows that they stand for")
