"""A sketch that is fed small pieces, and folds them in large blocks."""

from typing import Any

import numpy as np

from sketchpipe.operators._base.sketch import Sketch

# Large blocks fold many times faster per row. Past this size there is little more to gain.
_FOLD_BYTES = 4 * 2**20
_PIECE_OVERHEAD_BYTES = 200
_ITEM_OVERHEAD_BYTES = 60
_OVERHEAD_BYTES = 400


class Accumulator:
    """Gathers rows or items for a sketch. The sketch that it starts from is left unchanged."""

    def __init__(self, sketch: Sketch, *, max_bytes: int = 64 * 2**20) -> None:
        self._sketch = sketch
        self._rows: list[Any] = []
        self._items: list[str] = []
        self._weights: list[float] | None = None
        self._gathered_bytes = self._gathered_rows = 0
        self.nbytes = _OVERHEAD_BYTES + sketch.nbytes

    def add_rows(self, rows: Any) -> None:
        dense = isinstance(rows, np.ndarray)
        self._rows.append(rows.copy() if dense and rows.base is not None else rows)
        self._gathered_rows += rows.shape[0]
        self._gathered(rows.nbytes if dense else 12 * rows.nnz)
        held = min(self._sketch.count + self._gathered_rows, self._sketch.size)
        self.nbytes = max(self.nbytes, 8 * (held + 2) * rows.shape[1])

    def add_items(self, items: list[str], weights: list[float] | None = None) -> None:
        if weights is not None and self._weights is None:
            self._weights = [1.0] * len(self._items)
        if self._weights is not None:
            self._weights += [1.0] * len(items) if weights is None else weights
        self._items += items
        sample = items[:: 1 + len(items) // 16]
        each = _ITEM_OVERHEAD_BYTES + sum(map(len, sample)) // max(len(sample), 1)
        self._gathered(len(items) * (each if self._weights is None else each + 32))

    def sketch(self) -> Sketch:
        """A sketch of all that was added. The caller must not change it."""
        if not (self._rows or self._items):
            return self._sketch
        draft: Any = self._sketch.copy()
        if self._items:
            draft.update(self._items, self._weights)
        if dense := [rows for rows in self._rows if isinstance(rows, np.ndarray)]:
            draft.update(np.concatenate(dense))
        if sparse := [rows for rows in self._rows if not isinstance(rows, np.ndarray)]:
            from scipy.sparse import vstack

            draft.update(vstack(sparse, format="csr"))
        self._sketch = draft
        self._rows, self._items, self._weights = [], [], None
        self._gathered_bytes = self._gathered_rows = 0
        self.nbytes = _OVERHEAD_BYTES + draft.nbytes
        return self._sketch

    def _gathered(self, nbytes: int) -> None:
        self._gathered_bytes += nbytes + _PIECE_OVERHEAD_BYTES
        self.nbytes = _OVERHEAD_BYTES + self._sketch.nbytes + self._gathered_bytes
        if self._gathered_bytes >= _FOLD_BYTES:
            self.sketch()
