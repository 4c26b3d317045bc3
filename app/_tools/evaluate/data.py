"""A data set held in memory, since every run reads it and so does the exact answer."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from sketchpipe.app._tools.files.batch import Batch, Floats
from sketchpipe.schemas.errors import ConfigError

MAX_BYTES = 2**30
ITEM_BYTES = 16  # A reference and a weight.
_DISTINCT_BYTES = 150  # Besides its text: an item's places in the tables of exact totals.


@dataclass(frozen=True)
class RowData:
    name: str
    matrix: Any
    """A NumPy matrix or a SciPy CSR array."""

    kind = "rows"

    @property
    def dim(self) -> int:
        return int(self.matrix.shape[1])

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def batches(self, length: int) -> Iterator[tuple[Any, ...]]:
        """The arguments of each call of `update`."""
        for start in range(0, len(self), length):
            yield (self.matrix[start : start + length],)

    def standardized(self) -> "RowData":
        """Each column over its standard deviation. Centring is left to the sketches."""
        rows = self.matrix
        if sparse.issparse(rows):
            mean = np.bincount(rows.indices, rows.data, self.dim) / len(self)
            listed = np.bincount(rows.indices, (rows.data - mean[rows.indices]) ** 2, self.dim)
            zeros = len(self) - np.bincount(rows.indices, minlength=self.dim)
            squares = listed + zeros * mean**2
            varies = (rows.max(axis=0) - rows.min(axis=0)).toarray().ravel() > 0
            scale = np.where(varies & (squares > 0), np.sqrt(squares / len(self)), 1.0)
            return RowData(self.name, sparse.csr_array(rows.multiply(1 / scale)))
        rows = rows - rows[0].astype(float)  # Makes a constant column exactly 0.
        scale = rows.std(axis=0)
        rows /= np.where(scale > 0, scale, 1.0)
        return RowData(self.name, rows)


@dataclass(frozen=True)
class ItemData:
    name: str
    items: list[str]
    weights: Floats | None = None

    kind = "items"

    def __len__(self) -> int:
        return len(self.items)

    def batches(self, length: int) -> Iterator[tuple[Any, ...]]:
        """The arguments of each call of `update`."""
        for start in range(0, len(self), length):
            part = slice(start, start + length)
            yield self.items[part], None if self.weights is None else self.weights[part]


Data = RowData | ItemData


def hold(
    name: str, batches: Iterable[Batch], count: int | None = None, max_bytes: int = MAX_BYTES
) -> Data:
    """The first `count` records, or all. There must be a batch."""
    rest = iter(batches)
    first = next(rest)
    pieces = _cut(chain([first], rest), count)
    budget = _Budget(name, max_bytes)
    if isinstance(first.records, list):
        return _items(name, pieces, budget)
    return _rows(name, pieces, budget)


class _Budget:
    def __init__(self, name: str, max_bytes: int) -> None:
        self._name = name
        self._max_bytes = max_bytes
        self._spent = self._records = 0

    def spend(self, nbytes: int, records: int) -> None:
        self._spent += nbytes
        if self._spent > self._max_bytes:
            raise ConfigError(
                f"{self._name} takes more than the {self._max_bytes / 2**20:,.0f} MiB that can be "
                f"held; --count {max(1, self._records)} evaluates the part that fits"
            )
        self._records += records


_Piece = tuple[Any, Floats | None, int]


def _cut(batches: Iterable[Batch], count: int | None) -> Iterator[_Piece]:
    left = sys.maxsize if count is None else count
    for batch in batches:
        length = min(left, len(batch))
        weights = None if batch.weights is None else batch.weights[:length]
        yield batch.records[:length], weights, length
        left -= length
        if not left:
            return


def _rows(name: str, pieces: Iterable[_Piece], budget: _Budget) -> RowData:
    parts = []
    for rows, _, length in pieces:
        arrays = (rows.data, rows.indices, rows.indptr) if sparse.issparse(rows) else (rows,)
        budget.spend(sum(array.nbytes for array in arrays), length)
        parts.append(rows)
    if not any(map(sparse.issparse, parts)):
        return RowData(name, np.concatenate(parts))
    parts = [sparse.csr_array(part, dtype=float) for part in parts]
    dim = max(part.shape[1] for part in parts)
    for part in parts:
        part.resize((part.shape[0], dim))  # A sparse file may reveal its width only as it goes.
    return RowData(name, sparse.vstack(parts, format="csr"))


def _items(name: str, pieces: Iterable[_Piece], budget: _Budget) -> ItemData:
    texts: dict[str, str] = {}  # One copy of each, however often it comes.
    items: list[str] = []
    weights = []
    weighted = False
    for part, given, length in pieces:
        new = set(part).difference(texts)
        fresh = sum(map(sys.getsizeof, new)) + _DISTINCT_BYTES * len(new)
        budget.spend(ITEM_BYTES * length + fresh, length)
        items.extend(map(texts.setdefault, part, part))
        weights.append(np.ones(length) if given is None else given)
        weighted |= given is not None
    return ItemData(name, items, np.concatenate(weights) if weighted else None)
