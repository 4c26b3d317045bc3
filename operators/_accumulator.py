"""A sketch that is fed small pieces, and folds them in large blocks."""

import sys
from typing import Any

import numpy as np

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._directions.covariance import Covariance
from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._directions.open_step import OpenStep
from sketchpipe.operators._items.count_min import CountMin

# Large blocks fold many times faster per row. Past this size there is little more to gain.
_FOLD_BYTES = 4 * 2**20
# An open step solves no eigenproblem for each block, so smaller blocks are enough.
_OPEN_FOLD_BYTES = 64 * 2**10

_OVERHEAD_BYTES = 400
_SKETCH_OVERHEAD_BYTES = 1500
_STEP_OVERHEAD_BYTES = 2500
_PIECE_OVERHEAD_BYTES = 200
_ITEM_OVERHEAD_BYTES = 60
_WEIGHT_BYTES = 32
_COUNTER_BYTES = 100
# For each counter, because one new item can double the size of their dict.
_RESIZE_BYTES = 40


class Accumulator:
    """Gathers checked rows or items for a sketch, which is itself left unchanged.

    For Frequent Directions, one step stays open across calls of `sketch()`, which gives a tighter
    bound. The step stores its rows until it has `dim` of them, and after that their product SᵀS. No
    step is opened if that product would take more than `max_bytes`.

    The caller must not change rows that it has added. After an error, throw the accumulator away.
    """

    nbytes: int
    """The memory held now, or what will be held after `sketch()` if that is more."""

    def __init__(self, sketch: Sketch, *, max_bytes: int = 64 * 2**20) -> None:
        self._sketch: Any = sketch
        self._max_bytes = max_bytes
        self._step: OpenStep | None = None
        self._may_open = self._step_has_new_rows = False
        self._count, self._size = sketch.count, sketch.size
        # The most rows that the sketch stores exactly. Centring turns n rows into n - 1.
        self._max_exact_rows = sketch.size + bool(sketch.settings.get("center"))
        # Other sketches of rows may take their full size with the first row.
        self._grows = isinstance(sketch, Directions)
        self._dim = self._row_bytes = 0
        self._fold_bytes = _FOLD_BYTES
        self._rows: list[Any] = []
        self._items: list[str] = []
        self._weights: list[float] | None = None
        self._gathered_bytes = self._gathered_rows = 0
        self._base_bytes = self._sketch_bytes = 0
        self._clear()

    def add_rows(self, rows: Any) -> None:
        """Add a float32 or float64 matrix, or SciPy CSR rows."""
        count, dim = rows.shape
        if not count:
            return
        if not self._dim:
            self._set_dim(dim)
        dense = isinstance(rows, np.ndarray)
        self._count += count
        self._gathered_rows += count
        self._gathered_bytes += _PIECE_OVERHEAD_BYTES + (
            rows.nbytes if dense else rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes
        )
        if self._gathered_bytes >= self._fold_bytes:
            self._rows.append(rows)
            self._fold()
            return
        # A view would keep all of the buffer behind it alive.
        self._rows.append(rows.copy() if (rows if dense else rows.data).base is not None else rows)
        self.nbytes = self._base_bytes + max(self._gathered_bytes, self._growth_bytes())

    def add_items(self, items: list[str], weights: list[float] | None = None) -> None:
        """Add items, each of weight 1 unless given."""
        if not items:
            return
        if weights is not None and self._weights is None:
            self._weights = [1.0] * len(self._items)
        if self._weights is not None:
            self._weights += [1.0] * len(items) if weights is None else weights
        self._items += items
        # An odd step, so that items that alternate are all sampled.
        sample = items[:: len(items) // 16 | 1]
        each = _ITEM_OVERHEAD_BYTES + sys.getsizeof("".join(sample)) // len(sample)
        self._gathered_bytes += len(items) * (each + _WEIGHT_BYTES * (self._weights is not None))
        if self._gathered_bytes >= self._fold_bytes:
            self._fold()
            return
        sketch = self._sketch
        growth = _COUNTER_BYTES * (min(len(self._items), self._size) + 2)
        growth += _RESIZE_BYTES * min(sketch.count, self._size)
        if not sketch.total_weight and isinstance(sketch, CountMin):
            growth += sketch.max_bytes()  # Its table is allocated at the first update.
        self.nbytes = self._base_bytes + self._gathered_bytes + growth

    def sketch(self) -> Sketch:
        """A sketch of all that was added. The caller must not change it."""
        if self._rows or self._items or self._step_has_new_rows:
            if step := self._open_step():
                self._sketch = step.sketch(self._joined_rows())
            else:
                self._update()
            self._step_has_new_rows = False
            self._clear()
        sketch: Sketch = self._sketch
        return sketch

    def _set_dim(self, dim: int) -> None:
        sketch = self._sketch
        self._dim = dim
        self._row_bytes = sketch.max_bytes(dim) // (sketch.size + 2) + 1
        product_bytes = 8 * dim**2
        self._may_open = (
            product_bytes <= self._max_bytes
            and isinstance(sketch, Directions)
            and sketch.suits_open_step(dim)
        )
        if self._may_open or isinstance(sketch, Covariance):
            # A block of this size is worth the cost of finishing the step, and takes little more
            # memory than the product.
            self._fold_bytes = max(_OPEN_FOLD_BYTES, 3 * product_bytes // 2)

    def _open_step(self) -> OpenStep | None:
        # While a sketch can hold every row as it is, it takes no step at all.
        if self._step is None and self._may_open and self._count > self._max_exact_rows:
            self._step = self._sketch.open_step(self._dim)
        return self._step

    def _fold(self) -> None:
        if step := self._open_step():
            for rows in self._joined_rows():
                step.add(rows)
            self._step_has_new_rows = True
            # The product now takes memory too, and smaller blocks are added to it just as fast.
            self._fold_bytes = max(_OPEN_FOLD_BYTES, 4 * self._dim**2)
        else:
            self._update()
        self._clear()

    def _update(self) -> None:
        draft = self._sketch.copy()
        if self._items:
            draft.update(self._items, self._weights)
        for rows in self._joined_rows():
            draft.update(rows)
        self._sketch = draft

    def _joined_rows(self) -> list[Any]:
        if len(self._rows) <= 1:
            return self._rows
        dense = [rows for rows in self._rows if isinstance(rows, np.ndarray)]
        joined = [np.concatenate(dense, dtype=np.float64)] if dense else []
        if len(dense) < len(self._rows):
            from scipy.sparse import vstack

            sparse = [rows for rows in self._rows if not isinstance(rows, np.ndarray)]
            joined.append(vstack(sparse, format="csr"))
        return joined

    def _clear(self) -> None:
        self._rows, self._items, self._weights = [], [], None
        self._gathered_bytes = self._gathered_rows = 0
        self._sketch_bytes = self._sketch.nbytes
        self._base_bytes = _OVERHEAD_BYTES + self._sketch_bytes
        if self._step is not None:
            self._base_bytes += self._step.nbytes
        self.nbytes = self._base_bytes + (self._growth_bytes() if self._step_has_new_rows else 0)

    def _growth_bytes(self) -> int:
        """The most memory that `sketch()` adds. It stores sparse and float32 rows as float64."""
        size = self._size
        rows = self._count if self._grows and self._count < size else size
        growth = max(0, _SKETCH_OVERHEAD_BYTES + self._row_bytes * (rows + 2) - self._sketch_bytes)
        if self._may_open and self._count > self._max_exact_rows:
            stacked = self._gathered_rows + (size if self._step is None else 0)
            # The product, and up to half as many rows that wait to be added to it.
            growth += _STEP_OVERHEAD_BYTES + 8 * self._dim * (min(stacked, 3 * self._dim // 2) + 3)
        return growth
