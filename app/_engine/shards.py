"""Shards in memory: their gathered records, and which of them changed."""

from collections import OrderedDict
from typing import Any

import numpy as np

from sketchpipe.app._state.state import ShardId
from sketchpipe.operators import Sketch
from sketchpipe.operators._directions.long_step import LongStep
from sketchpipe.schemas._records import Items, Rows

# Large blocks fold many times faster per row. Past this size there is little more to gain.
_FOLD_BYTES = 4 * 2**20
_STEP_BYTES = 64 * 2**10
_PAYLOAD_OVERHEAD_BYTES = 200
_SHARD_OVERHEAD_BYTES = 400
_ITEM_OVERHEAD_BYTES = 60


def length(payload: Rows | Items) -> int:
    return len(payload.items) if isinstance(payload, Items) else int(payload.shape[0])


def footprint(payload: Rows | Items) -> int:
    """Roughly the memory that a payload takes."""
    if isinstance(payload, np.ndarray):
        held = payload.nbytes
    elif isinstance(payload, Items):
        sample = payload.items[:: 1 + len(payload.items) // 16]
        each = _ITEM_OVERHEAD_BYTES + sum(map(len, sample)) // max(len(sample), 1)
        held = len(payload.items) * (each if payload.weights is None else each + 32)
    else:
        held = payload.nnz * 12
    return int(held) + _PAYLOAD_OVERHEAD_BYTES


def folded_bytes(rows: int, size: int, dim: int | None) -> int:
    """What rows take in a sketch, which for sparse or float32 ones is more than they took."""
    return 8 * (min(rows, size) + 1) * (dim or 0)


class Shard:
    watch: Any = None
    """What the anomaly detector keeps of this shard: up to two more sketches' worth."""

    def __init__(self, sketch: Sketch, dim: int | None, covered: int = 0) -> None:
        self.sketch = sketch
        self.dim = dim
        self.covered = covered
        """Records below this offset are in the sketch already. A restore may put it ahead."""
        self.added = 0
        """Rows or items since the last checkpoint."""
        self._gathered: list[Any] = []
        self._gathered_bytes = 0
        self._step: LongStep | None = None
        self._rest()

    def add(self, payload: Rows | Items) -> None:
        self._gathered.append(payload)
        self.added += length(payload)
        self._gathered_bytes += footprint(payload)
        if self._gathered_bytes >= _STEP_BYTES and self._step_pays():
            self._step = self._step or LongStep(self.sketch)
            self._feed(self._step)
            self._rest()
        elif self._gathered_bytes >= _FOLD_BYTES:
            self.fold()
        else:
            folded = folded_bytes(self.sketch.count + self.added, self.sketch.size, self.dim)
            self.nbytes = max(self._resting_bytes + self._gathered_bytes, folded)

    def fold(self) -> None:
        """Bring `sketch` up to date."""
        self._feed(self._step or self.sketch)
        if self._step:
            self.sketch, self._step = self._step.finish(), None
        self._rest()

    def _step_pays(self) -> bool:
        """Once the rows outweigh their d by d product, it is the product that is kept."""
        if self.dim is None:
            return False
        if self._step:
            return self._gathered_bytes >= 6 * self.dim**2
        return self._gathered_bytes >= 8 * self.dim**2 and LongStep.suits(self.sketch, self.dim)

    def _feed(self, target: Any) -> None:
        if self._gathered and isinstance(self._gathered[0], Items):
            target.update(*_join_items(self._gathered))
        else:
            for rows in _join_rows(self._gathered):
                target.update(rows)
        self._gathered, self._gathered_bytes = [], 0

    def _rest(self) -> None:
        held = self.sketch.nbytes * (1 if self.watch is None else 3)
        product = 8 * (self.dim or 0) ** 2 if self._step else 0
        self.nbytes = self._resting_bytes = held + product + _SHARD_OVERHEAD_BYTES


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
        shard = self._to_change(shard_id)
        shard.add(payload)
        self.changed_bytes += shard.nbytes

    def replace(self, shard_id: ShardId, sketch: Sketch) -> None:
        """For a shard that gathers nothing, as a coordinator does."""
        shard = self._to_change(shard_id)
        shard.sketch = sketch
        shard.fold()
        self.changed_bytes += shard.nbytes

    def folded(self, shard_id: ShardId) -> Sketch:
        """The sketch of a shard in memory, with all that it has gathered."""
        if shard_id not in self.changed:
            return self._clean[shard_id].sketch
        shard = self._to_change(shard_id)
        shard.fold()
        self.changed_bytes += shard.nbytes
        return shard.sketch

    def _to_change(self, shard_id: ShardId) -> Shard:
        """Takes its bytes off the books. The caller adds them to `changed_bytes` afterwards."""
        shard = self.changed.get(shard_id)
        if shard is None:
            shard = self.changed[shard_id] = self._clean.pop(shard_id)
            self.clean_bytes -= shard.nbytes
        else:
            self.changed_bytes -= shard.nbytes
        return shard

    def settle(self) -> None:
        """The changed shards are now as Redis has them."""
        for shard_id, shard in self.changed.items():
            shard.added = 0
            self.keep(shard_id, shard)
        self.changed = {}
        self.changed_bytes = 0

    def drop_before(self, window_ms: int) -> dict[ShardId, int]:
        """Forget earlier windows. Returns the changed ones, with their unstored rows or items."""
        unsaved = {}
        for shard_id in [s for s in self._clean if (s[1] or 0) < window_ms]:
            self.clean_bytes -= self._clean.pop(shard_id).nbytes
        for shard_id in [s for s in self.changed if (s[1] or 0) < window_ms]:
            shard = self.changed.pop(shard_id)
            self.changed_bytes -= shard.nbytes
            unsaved[shard_id] = shard.added
        return unsaved

    def evict(self, down_to_bytes: int) -> None:
        while self._clean and self.clean_bytes > down_to_bytes:
            self.clean_bytes -= self._clean.popitem(last=False)[1].nbytes
