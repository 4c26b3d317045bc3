"""The Frequent Directions family, whose members differ only in their rule.

A step keeps the `size` strongest directions of the old and new rows. δ is the weight of the
strongest one dropped. A rule takes at most δ from each kept direction, so the step loses at most δ
in any direction, and the sum of all δ bounds the error whatever the rule.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, ClassVar, Self, cast

import numpy as np

from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._directions.costs import product_pays, quickest_block
from sketchpipe.operators._directions.float32_step import shrink_in_float32, suits_float32
from sketchpipe.operators._directions.kernel import FEW_VALUES, Products, Step, shrink, shrink_tall
from sketchpipe.operators._directions.open_step import OpenStep
from sketchpipe.operators._directions.stack import Stack
from sketchpipe.operators._shared.checks import MAX_COUNT, MAX_VALUE, whole_number
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import NO_ROWS, TINY, Floats, norm
from sketchpipe.operators._shared.row_input import Rows

# The object, its attributes and the arrays' headers, as tracemalloc sees them on CPython.
_OVERHEAD_BYTES = 900
# Each addition to SᵀS reads and writes all of it, so rows are added this many at a time.
_TALL_CHUNK_ROWS = 1024
_ROWLESS_AT_ONCE = 256


class Directions(RowSketch):
    """Stores rows unchanged until there are more than `size`, and from then on shrinks them."""

    options = frozenset({"block", "center"})
    one_sided = True

    _needs_only_product: ClassVar[bool] = True  # Whether a step on rows S needs only SᵀS.

    def __init__(self, size: int, *, block: int | None = None, center: bool = False) -> None:
        super().__init__(size, center=center)
        self._block = None if block is None else whole_number("block", block, 1, 2**20)
        self._rows = NO_ROWS
        self._error = 0.0

    @abstractmethod
    def _cuts(self, weights: Floats, delta: float, dropped: float) -> Floats:
        """How much to take from each of the `size` kept weights, strongest first: 0 to `delta`.

        `dropped` is the sum of the weights that are not kept.
        """

    @property
    def error_bound(self) -> float:
        return self._error + self._centring_error()

    @property
    def nbytes(self) -> int:
        return _OVERHEAD_BYTES + self._rows.nbytes + self._mean.nbytes + self._residue.nbytes

    def matrix(self) -> Floats:
        return self._rows.copy()

    def suits_open_step(self, dim: int) -> bool:
        """For the accumulator: whether the settings allow one long step, and it is cheap enough."""
        return self._needs_only_product and not self._block and product_pays(self._size, dim)

    def open_step(self, dim: int) -> OpenStep:
        """For the accumulator: a step that starts from this sketch, which is left unchanged."""
        totals, stack = self.copy(), Stack(dim)
        stack.add(self._rows)
        totals._rows = NO_ROWS
        return OpenStep(self, stack, totals._tally_rows, totals._finished)

    def with_all(self, parts: Iterable[Any]) -> Self:
        """A new sketch that also covers `parts`, which are sketches or matrices, by one step.

        The settings must suit an open step. The parts are read a block at a time.
        """
        draft, products = self.copy(), Products()
        pieces: list[Floats] = []
        held = 0
        for piece in draft._tally_parts(parts):
            pieces.append(piece)
            if (held := held + len(piece)) >= _TALL_CHUNK_ROWS:
                products.add(np.concatenate(pieces))
                pieces, held = [], 0
        if draft._count:
            products.add(np.concatenate([*pieces, draft._rows.reshape(-1, len(draft._mean))]))
        if products.nbytes:
            draft._keep(products.shrink(self._size, self._cuts))
        return draft

    def _tally_parts(self, parts: Iterable[Any]) -> Iterator[Floats]:
        """The parts' rows. All else of a sketch, such as its mean and bound, merges as usual."""
        rowless: list[Self] = []
        for part in parts:
            if not isinstance(part, Sketch):
                yield from self._tally_rows(part)
            elif part.count:
                self._check_mergeable(part)
                other = cast(Self, part).copy()
                rows, other._rows = other._rows, np.empty((0, len(other._mean)))
                rowless.append(other)
                if len(rowless) == _ROWLESS_AT_ONCE or other.dim != self.dim:
                    self._merge(rowless)  # It refuses a second dimension.
                    rowless = []
                yield rows
        self._merge(rowless)

    def _tally_rows(self, rows: Any) -> Iterable[Floats]:
        batch = Rows(rows)
        self._expect(batch)
        return self._tallied(batch, _TALL_CHUNK_ROWS)

    def _finished(self, stack: Stack) -> Self:
        """A sketch with these totals, whose rows come from one step on the stack."""
        draft, finished = self.copy(), self.copy()
        draft._keep(stack.shrink(self._size, self._cuts))
        finished._adopt(draft)
        return finished

    def _ingest(self, batch: Rows) -> None:
        size, dim, count = self._size, batch.dim, batch.count
        if count <= _TALL_CHUNK_ROWS or self._block or quickest_block(size, dim, count):
            self._fold(self._tallied(batch), count)
            return
        if not (
            self._needs_only_product and suits_float32(batch, size) and self._in_float32(batch)
        ):
            self._fold(self._tallied(batch, _TALL_CHUNK_ROWS), count)

    def _in_float32(self, batch: Rows) -> bool:
        """Add a batch to a draft in one step, or leave the draft as it is if that needs float64."""
        trial = self.copy()
        tallied = trial._tallied(batch)
        chunks = tallied if self._center else [batch.values]
        step = shrink_in_float32(self._rows, chunks, batch.dim, self._size, self._cuts)
        if step is None:
            return False
        for _ in tallied:  # Rows that needed no centring have yet to be counted.
            pass
        trial._keep(step)
        self._adopt(trial)
        return True

    def _fold(self, chunks: Iterable[Floats], count: int) -> None:
        """Add at most `count` rows to a draft. Reads every chunk, and keeps or changes none."""
        self._fold_in_blocks(chunks, count, self._block)

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        self._error += sum(other._error for other in others)
        stack = np.concatenate([between, *(other._rows for other in others)])
        self._fold_in_blocks([stack], len(stack), None)

    def _fold_in_blocks(self, chunks: Iterable[Floats], count: int, block: int | None) -> None:
        dim = len(self._mean)
        rows = self._rows.reshape(len(self._rows), dim)
        excess = len(rows) + count - self._size
        # Centring makes one row fewer of the first chunk, which may be the only excess.
        block = block or (quickest_block(self._size, dim, excess) if excess > 1 else 1)
        if block is None and count * dim <= FEW_VALUES:
            block = excess  # Still one step, but with one product in place of one for each chunk.
        if block is None:
            self._keep(shrink_tall(chain([rows], chunks), self._size, self._cuts))
            return
        full = self._size + block
        pieces, held = [rows], len(rows)
        for chunk in chunks:
            while held + len(chunk) >= full:
                pieces.append(chunk[: full - held])
                chunk = chunk[full - held :]
                self._keep(shrink(pieces, self._size, self._cuts))
                pieces, held = [self._rows], len(self._rows)
            pieces.append(chunk)
            held += len(chunk)
        if held > self._size:
            self._keep(shrink(pieces, self._size, self._cuts))
        else:
            self._rows = np.concatenate(pieces)

    def _keep(self, step: Step) -> None:
        self._rows = step.rows
        self._error += step.error

    def _dump(self) -> dict[str, object]:
        return {
            **super()._dump(),
            "rows": len(self._rows),
            "matrix": pack_floats(self._rows),
            "error": self._error,
        }

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._rows = self._restore_rows(fields, "rows", "matrix")
        self._error = fields.amount("error", self._count * (self._norm**2 + 4 * TINY))

    def _restore_rows(self, fields: Fields, count_name: str, name: str) -> Floats:
        dim = len(self._mean)
        held = fields.integer(count_name, 0, min(self._size, self._count))
        limit = MAX_VALUE * math.sqrt(MAX_COUNT * dim)
        rows = fields.floats(name, held * dim, -limit, limit).reshape(held, dim)
        if norm(rows) > 1.01 * self._norm + TINY:
            raise damaged(f"{name} outweighs the rows that it stands for")
        return rows
