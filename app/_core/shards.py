"""Shards in memory: their gathered records, and which of them changed."""

from collections import OrderedDict
from typing import Any

import numpy as np

from sketchpipe.app._core.state import ShardId
from sketchpipe.operators import Sketch
from sketchpipe.schemas._items import Items
from sketchpipe.schemas._rows import Rows

# Large blocks fold many times faster per row. Past this size there is little more to gain.
_FOLD_BYTES = 4 * 2**20
_PAYLOAD_OVERHEAD_BYTES = 200
_SHARD_OVERHEAD_BYTES = 400
_ITEM_OVERHEAD_BYTES = 60


def length(payload: Rows | Items) -> int:
    return len(payload.items) if isinstance(payload, Items) else int(payload.shape[0])


def footprint(payload: Rows | Items, size: int) -> int:
    """Roughly the memory that a payload takes, before or after it is folded."""
    if isinstance(payload, np.ndarray):
        held = payload.nbytes + min(len(payload), size) * payload.shape[1] * 4
    elif isinstance(payload, Items):
        sample = payload.items[:: 1 + len(payload.items) // 16]
        each = _ITEM_OVERHEAD_BYTES + sum(map(len, sample)) // max(len(sample), 1)
        held = len(payload.items) * (each if payload.weights is None else each + 32)
    else:
        held = payload.nnz * 12 + min(payload.shape[0], size) * payload.shape[1] * 8
    return int(held) + _PAYLOAD_OVERHEAD_BYTES


class Shard:
    __slots__ = ("_gathered", "_gathered_bytes", "covered", "dim", "nbytes", "sketch")

    def __init__(self, sketch: Sketch, dim: int | None, covered: int = 0) -> None:
        self.sketch = sketch
        self.dim = dim
        self.covered = covered
        """Records below this offset are in the sketch already. A restore may put it ahead."""
        self.nbytes = sketch.nbytes + _SHARD_OVERHEAD_BYTES
        self._gathered: list[Any] = []
        self._gathered_bytes = 0

    def add(self, payload: Rows | Items) -> None:
        held = footprint(payload, self.sketch.size)
        self._gathered.append(payload)
        self._gathered_bytes += held
        self.nbytes += held
        if self._gathered_bytes >= _FOLD_BYTES:
            self.fold()

    def fold(self) -> None:
        sketch: Any = self.sketch
        if self._gathered and isinstance(self._gathered[0], Items):
            sketch.update(*_join_items(self._gathered))
        else:
            for rows in _join_rows(self._gathered):
                sketch.update(rows)
        self._gathered = []
        self._gathered_bytes = 0
        self.nbytes = self.sketch.nbytes + _SHARD_OVERHEAD_BYTES


def _join_items(parts: list[Items]) -> Items:
    items: list[str] = []
    for part in parts:
        items += part.items
    if all(part.weights is None for part in parts):
        return Items(items, None)
    weights: list[float] = []
    for part in parts:
        weights += part.weights or [1.0] * len(part.items)
    return Items(items, weights)


def _join_rows(parts: list[Rows]) -> list[Rows]:
    if len(parts) <= 1:
        return parts
    dense = [part for part in parts if isinstance(part, np.ndarray)]
    joined = [np.concatenate(dense)] if dense else []
    if len(dense) < len(parts):
        from scipy.sparse import vstack

        joined.append(vstack([p for p in parts if not isinstance(p, np.ndarray)], format="csr"))
    return joined


class ShardCache:
    """Changed shards stay until they are checkpointed. The others go, least recent first."""

    def __init__(self) -> None:
        self.changed: dict[ShardId, Shard] = {}
        self.changed_bytes = 0
        self.clean_bytes = 0
        self._clean: OrderedDict[ShardId, Shard] = OrderedDict()

    def __len__(self) -> int:
        return len(self.changed) + len(self._clean)

    def get(self, shard_id: ShardId) -> Shard | None:
        return self.changed.get(shard_id) or self._clean.get(shard_id)

    def keep(self, shard_id: ShardId, shard: Shard) -> None:
        self._clean[shard_id] = shard
        self.clean_bytes += shard.nbytes

    def add(self, shard_id: ShardId, payload: Rows | Items) -> None:
        shard = self.changed.get(shard_id)
        if shard is None:
            shard = self.changed[shard_id] = self._clean.pop(shard_id)
            self.clean_bytes -= shard.nbytes
        else:
            self.changed_bytes -= shard.nbytes
        shard.add(payload)
        self.changed_bytes += shard.nbytes

    def settle(self) -> None:
        """The changed shards are now as Redis has them."""
        for shard_id, shard in self.changed.items():
            self.keep(shard_id, shard)
        self.changed = {}
        self.changed_bytes = 0

    def evict(self, down_to_bytes: int) -> None:
        while self._clean and self.clean_bytes > down_to_bytes:
            self.clean_bytes -= self._clean.popitem(last=False)[1].nbytes
