"""The shards whose sketches are in memory, and how much memory they take."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

from sketchpipe.app._state.folding import accumulate
from sketchpipe.app._state.state import ShardId
from sketchpipe.app._state.tails import Values
from sketchpipe.operators import Sketch
from sketchpipe.operators._accumulator import Accumulator

_OVERHEAD_BYTES = 400


class Loaded:
    scoring: Any = None
    """What the anomaly detector keeps of this shard."""

    def __init__(self, accumulator: Accumulator, covered: int, window_ms: int) -> None:
        self.window_ms = window_ms
        self.accumulator = accumulator
        self.covered = covered
        """Records below this offset are in the sketch already. A restore may put it ahead."""
        self.unsaved = 0
        """Rows or items that the store does not have."""
        self.full_count = 0
        """About how many values fill its tail. 0 until one checkpoint has brought that many."""
        self.behind = False
        """Whether a tail was stored after this was loaded, so that the sketch lacks it."""
        self.nbytes = 0


class ShardCache:
    """Changed shards stay until they are checkpointed. Clean ones are evicted oldest first."""

    def __init__(self) -> None:
        self.changed: dict[ShardId, Loaded] = {}
        self.clean: OrderedDict[ShardId, Loaded] = OrderedDict()
        self.busy: set[ShardId] = set()
        """Clean shards that will probably fill a tail again, so that they may as well skip it."""
        self.changed_bytes = 0
        self.clean_bytes = 0

    def __len__(self) -> int:
        return len(self.changed) + len(self.clean)

    def get(self, shard: ShardId) -> Loaded | None:
        return self.changed.get(shard) or self.clean.get(shard)

    def keep(self, shard: ShardId, loaded: Loaded) -> None:
        self.clean[shard] = loaded
        self.clean_bytes += _measure(loaded)

    def add(self, shard: ShardId, pieces: Iterable[Values], unsaved: int) -> None:
        loaded = self._to_change(shard)
        accumulate(loaded.accumulator, pieces)
        loaded.unsaved += unsaved
        self.changed_bytes += _measure(loaded)

    def replace(self, shard: ShardId, sketch: Sketch) -> None:
        loaded = self._to_change(shard)
        loaded.accumulator = Accumulator(sketch)
        self.changed_bytes += _measure(loaded)

    def sketch(self, shard: ShardId) -> Sketch:
        """The shard's sketch, with all buffered values added to it."""
        sketch = (self.changed.get(shard) or self.clean[shard]).accumulator.sketch()
        self.measure(shard)
        return sketch

    def measure(self, shard: ShardId) -> None:
        """Call it when a shard's memory has changed."""
        if loaded := self.changed.get(shard):
            self.changed_bytes += -loaded.nbytes + _measure(loaded)
        else:
            loaded = self.clean[shard]
            self.clean_bytes += -loaded.nbytes + _measure(loaded)

    def _to_change(self, shard: ShardId) -> Loaded:
        """Mark it as changed and subtract its bytes. The caller adds them to `changed_bytes`."""
        loaded = self.changed.get(shard)
        if loaded is None:
            loaded = self.changed[shard] = self.clean.pop(shard)
            self.clean_bytes -= loaded.nbytes
        else:
            self.changed_bytes -= loaded.nbytes
        return loaded

    def settle(self) -> None:
        """Call it after a checkpoint: the changed shards become clean."""
        self.busy = {s for s, held in self.changed.items() if 0 < held.full_count <= held.unsaved}
        for shard, loaded in self.changed.items():
            loaded.unsaved = 0
            self.keep(shard, loaded)
        self.changed = {}
        self.changed_bytes = 0

    def drop_clean(self, unwanted: Callable[[ShardId], bool]) -> None:
        for shard in list(filter(unwanted, self.clean)):
            self._drop(shard)

    def drop_changed(self, unwanted: Callable[[ShardId], bool]) -> dict[ShardId, int]:
        """Returns the rows or items of each that were not stored."""
        dropped = {shard: self.changed.pop(shard) for shard in list(filter(unwanted, self.changed))}
        self.changed_bytes -= sum(loaded.nbytes for loaded in dropped.values())
        self.busy -= dropped.keys()
        return {shard: loaded.unsaved for shard, loaded in dropped.items()}

    def evict(self, down_to_bytes: int) -> None:
        while self.clean and self.clean_bytes > down_to_bytes:
            self._drop(next(iter(self.clean)))

    def _drop(self, shard: ShardId) -> None:
        self.clean_bytes -= self.clean.pop(shard).nbytes
        self.busy.discard(shard)


def _measure(loaded: Loaded) -> int:
    scoring = 0 if loaded.scoring is None else loaded.scoring.nbytes
    loaded.nbytes = loaded.accumulator.nbytes + scoring + _OVERHEAD_BYTES
    return loaded.nbytes
