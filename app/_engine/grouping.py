"""Sorting the records of a run by shard, with array operations."""

from collections.abc import Sequence
from itertools import chain, repeat
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._intake.columns import Columns, Integers
from sketchpipe.app._state.state import ShardId
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._records import Items, Reports

_ITEM_BYTES = 40
# Records this large are left where they are, which costs less than copying them into order.
_LARGE_RECORD_BYTES = 2**16


class Groups:
    """Some records of one `Columns`, shard by shard and within each in offset order."""

    def __init__(
        self, columns: Columns, shards: list[ShardId], records: Integers, sizes: Integers
    ) -> None:
        self.columns = columns
        self.shards = shards
        self.records = records
        """Indices into the columns."""
        self.sizes = sizes
        """How many records each shard has: at least one."""

    @classmethod
    def of(cls, columns: Columns, records: Integers, windows: Integers | None) -> "Groups":
        """`windows` has the start of each record's window."""
        codes = columns.key_numbers[records]
        if windows is not None and len(records):
            count, numbers = _numbered(windows)
            codes = codes * count + numbers
        # NumPy sorts 16-bit integers by radix, which is several times quicker.
        small = codes.max(initial=0) < 2**16
        order = np.argsort(codes.astype(np.uint16) if small else codes, kind="stable")
        records = records[order]
        edges = np.flatnonzero(np.diff(codes[order], prepend=-1, append=-1))
        firsts = records[edges[:-1]]
        keys = map(columns.keys.__getitem__, columns.key_numbers[firsts].tolist())
        starts = [None] * len(firsts) if windows is None else windows[order[edges[:-1]]].tolist()
        return cls(columns, list(zip(keys, starts, strict=True)), records, np.diff(edges))

    @property
    def positions(self) -> Integers:
        """Each record's place in the run."""
        return self.columns.positions[self.records]

    @property
    def times_ms(self) -> Integers:
        assert self.columns.times_ms is not None
        return self.columns.times_ms[self.records]

    @property
    def dim(self) -> int:
        """0 for items."""
        values = self.columns.values
        if isinstance(values, Reports):
            return values.reports[0].dim or 0
        return 0 if isinstance(values, Items) else int(values.shape[1])

    @property
    def lengths(self) -> Integers:
        """How many values each record has."""
        lengths = self.columns.lengths
        return np.ones(len(self.records), np.int64) if lengths is None else lengths[self.records]

    @property
    def starts(self) -> Integers:
        """Where each shard's records begin."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def nbytes(self) -> int:
        """About what the values of the columns take in tails."""
        values = self.columns.values
        if isinstance(values, Items):
            return _ITEM_BYTES * len(values.items)
        return int(values.nbytes if isinstance(values, np.ndarray | Reports) else 12 * values.nnz)

    def without(self, dropped: NDArray[np.bool_]) -> "Groups":
        if not dropped.any():
            return self
        sizes = np.add.reduceat(~dropped, self.starts, dtype=np.int64)
        shards = [shard for shard, size in zip(self.shards, sizes.tolist(), strict=True) if size]
        return Groups(self.columns, shards, self.records[~dropped], sizes[sizes > 0])

    def pieces(self) -> tuple[list[ShardId], Any, list[int], list[int]]:
        """Shards, values, and where each shard's piece of the values starts and ends."""
        lengths = self.columns.lengths
        if lengths is None or self.nbytes < _LARGE_RECORD_BYTES * len(lengths):
            values, edges = self.values()
            return self.shards, values, edges[:-1], edges[1:]
        ends = np.cumsum(lengths)[self.records]
        shards = list(chain.from_iterable(map(repeat, self.shards, self.sizes.tolist())))
        return shards, self.columns.values, (ends - self.lengths).tolist(), ends.tolist()

    def values(self) -> tuple[Any, list[int]]:
        """The values in this order, and the edges between the shards' shares of them."""
        values, lengths = self.columns.values, self.columns.lengths
        edges, chosen = np.append(self.starts, len(self.records)), self.records
        if lengths is not None:
            own = lengths[chosen]
            ends = np.cumsum(own)
            chosen = np.repeat(np.cumsum(lengths)[chosen] - ends, own) + np.arange(own.sum())
            edges = np.append(0, ends)[edges]
        return take(values, chosen), edges.tolist()


def _numbered(windows: Integers) -> tuple[int, Integers]:
    """How many there are, and each one's number among them."""
    # Usually they come in long runs, and then little needs sorting.
    distinct = np.unique(windows[np.flatnonzero(np.diff(windows, prepend=-1))])
    return len(distinct), np.searchsorted(distinct, windows)


def take(values: Any, chosen: Integers) -> Any:
    if isinstance(values, np.ndarray):
        return values.take(chosen, axis=0)
    if not isinstance(values, Items | Reports):
        return values[chosen]
    if isinstance(values, Reports):
        return _pick(values.reports, chosen)
    return Items(_pick(values.items, chosen), values.weights and _pick(values.weights, chosen))


def _pick(values: Sequence[Any], chosen: Integers) -> Any:
    if isinstance(values, Coded):
        return values[chosen]
    places = chosen.tolist()
    return list(itemgetter(*places)(values)) if len(places) > 1 else [values[n] for n in places]
