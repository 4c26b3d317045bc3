"""SpaceSaving Directions (Desai, Ghashami and Phillips, 2016).

The published bound, twice the last weight moved, is proven only along each step's singular vectors,
and not for merges. So the sketch also keeps an `fd` sketch F of the same rows. AᵀA − FᵀF lies from
0 to Δ, and FᵀF − BᵀB is known, which together give a certain bound.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from sketchpipe.operators._directions.compensated import Compensated
from sketchpipe.operators._directions.kernel import square
from sketchpipe.operators._shared.codec import Fields, pack_floats
from sketchpipe.operators._shared.numeric import EPSILON, NO_ROWS, TINY, Floats, norm
from sketchpipe.operators._shared.solvers import top_eigenpairs


class SpaceSavingDirections(Compensated):
    """Row by row, moves the second-weakest weight onto the weakest direction.

    ‖B‖_F stays equal to ‖A‖_F, and the error may lie on either side.
    """

    algorithm = "ssd"
    one_sided = False
    options = frozenset({"center"})

    _needs_only_product = False
    _moved = NO_ROWS  # This is B. The inherited `_rows` are F.

    @property
    def error_bound(self) -> float:
        fd_bound = super().error_bound
        if np.array_equal(self._moved, self._rows):
            return fd_bound
        stack = np.concatenate([self._rows, self._moved])
        scale = norm(stack)
        if not scale:
            return fd_bound
        small = np.asarray(np.linalg.qr(stack.T / scale, mode="r"))
        signs = np.where(np.arange(len(stack)) < len(self._rows), 1.0, -1.0)
        gaps = np.linalg.eigvalsh(small * signs @ small.T)
        allowance = 16 * (sum(stack.shape) + 8) * EPSILON
        over, under = (float(max(gap, 0.0) + allowance) * scale**2 for gap in (-gaps[0], gaps[-1]))
        # F can overestimate too, though only by round-off.
        round_off = max(0.0, fd_bound - self._root_delta**2)
        return max(over + round_off, under + fd_bound) + TINY

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._moved.nbytes + 200

    def matrix(self) -> Floats:
        return self._moved.copy()

    def _most_values(self, dim: int) -> int:
        return 2 * self._size * dim

    def _promised_rank(self, size: int) -> float:
        return size / 2

    def _fold(self, chunks: Iterable[Floats], count: int) -> None:
        super()._fold(self._passing(chunks), count)

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        super()._fold_sketches(others, between)
        for rows in (between, *(other._moved for other in others)):
            self._move_in(rows)

    def _passing(self, chunks: Iterable[Floats]) -> Iterator[Floats]:
        for chunk in chunks:
            self._move_in(chunk)
            yield chunk

    def _move_in(self, rows: Floats) -> None:
        held = self._moved.reshape(len(self._moved), rows.shape[1])
        room = self._size - len(held)
        held = np.concatenate([held, rows[:room]])
        for row in rows[room:]:
            held = _step(np.concatenate([held, row[None]]))
        self._moved = held

    def _dump(self) -> dict[str, object]:
        moved = {"moved_rows": len(self._moved), "moved": pack_floats(self._moved)}
        return super()._dump() | moved

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._moved = self._restore_rows(fields, "moved_rows", "moved")


def _step(stack: Floats) -> Floats:
    """One row fewer, with the same total weight."""
    weights, vectors = top_eigenpairs(square(stack)[0], len(stack))
    rows = vectors @ stack
    # If the weakest direction is only round-off, dropping it loses nothing.
    real = weights[-1] > 4 * math.sqrt(sum(stack.shape)) * EPSILON * weights[0]
    if real and (weakest := norm(rows[-1])):
        rows[-2] = rows[-1] / weakest * math.hypot(weakest, norm(rows[-2]))
    return rows[:-1].copy()
