"""A partition's sketch of all its keys, for each window, so that a query need not merge them.

The rule: a total in the store holds exactly what the window's shards hold. So a checkpoint that
adds to a window either writes its total too or drops it. A total that is missing is built from the
stored shards, a few keys at a time, while values for the keys already read go to it directly.

Keeping a total current doubles the sketching. So an open window has one only if it has many keys.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from operator import itemgetter

import numpy as np

from sketchpipe.app._engine.grouping import take
from sketchpipe.app._intake.arrays import numbered, ranges
from sketchpipe.app._state.folding import accumulate, read_shards, update
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import PartitionId, ShardId
from sketchpipe.app._state.stored import Opened, open_shard, open_total, seal, sketch_dim
from sketchpipe.app._state.tails import Values, dimension, length
from sketchpipe.operators import Sketch, SketchError, merge_all
from sketchpipe.operators._accumulator import Accumulator
from sketchpipe.schemas.errors import DamagedError

_MANY_KEYS = 64
# Loading a total costs a fold. If one checkpoint touches more, the others are rebuilt later.
_MOST_LOADED = 8
# Above this, solving the product at every checkpoint costs more than its tighter bound is worth.
_PRODUCT_BYTES = 8 * 256**2
# A total is written whole at each checkpoint. Larger ones are only built for closed windows.
_MOST_UPDATED_BYTES = 2**19
# A run of this many items is folded at once, while it is still in the processor's cache.
_ITEMS_AT_ONCE = 4096
_STEP_KEYS = 1000
# Coarsening a backlog leaves thousands of windows to look at, and records must not wait for all.
_STEP_WINDOWS = 100
_STEP_BYTES = 8 * 2**20

_Window = int | None
_window = itemgetter(1)


class _Total:
    def __init__(self, sketch: Sketch, whole: bool = True) -> None:
        self.values = Accumulator(sketch, max_bytes=_PRODUCT_BYTES)
        self.dim: int | None = sketch_dim(sketch) if sketch.count else None
        self.whole = whole
        self.after: str | None = None
        """While it is built: the last key that was read."""
        self.merged: Sketch | None = None
        """While it is built: the sketches of those keys, without their tails."""

    def add(self, pieces: Iterable[Values], dim: int) -> None:
        if self.dim not in (None, dim):
            raise SketchError("the keys differ in dimension")
        self.dim = dim
        for values in pieces:
            if dim or length(values) < _ITEMS_AT_ONCE:
                accumulate(self.values, [values])
            else:
                update(sketch := self.values.sketch().copy(), values)
                self.values = Accumulator(sketch)

    def add_shards(self, shards: Sequence[Opened]) -> None:
        for shard in shards:
            self.add(shard.tail, shard.dim)
        sketches = [self.merged, *(shard.sketch for shard in shards)]
        if present := [sketch for sketch in sketches if sketch is not None]:
            self.merged = merge_all(present)

    def finish(self) -> None:
        if self.merged is not None:
            parts = [self.values.sketch(), self.merged]
            self.values = Accumulator(merge_all(parts), max_bytes=_PRODUCT_BYTES)
        self.whole, self.merged = True, None


class Totals:
    def __init__(
        self, partition: PartitionId, empty: Sketch, store: Store, check_version: Callable[[], None]
    ) -> None:
        """`check_version` raises unless all that was read came from this worker's checkpoint."""
        self._check_version = check_version
        self.changed: set[_Window] = set()
        """Windows whose total the next checkpoint writes or drops."""
        self._id, self._empty, self._store = partition, empty, store
        windows = store.windows(partition)
        self._known = {window.start for window in windows}
        self._stored = {window.start for window in windows if window.has_total}
        self._lacking = self._known - self._stored
        self._few: set[_Window] = set()
        """Open windows that had few keys when they last got values."""
        self._failed: set[_Window] = set()
        self._held: dict[_Window, _Total] = {}
        self._loaded = 0
        self._sketch_bytes = cache(empty.max_bytes)
        self._too_large = False

    def nbytes(self, changed: bool) -> int:
        held = self._held.copy().items()
        return sum(
            each.values.nbytes for window, each in held if (window in self.changed) == changed
        )

    def evict(self) -> None:
        """Drop from memory the totals that are stored and unchanged."""
        self._held = {
            w: each for w, each in self._held.items() if w in self.changed or not each.whole
        }

    def add(
        self, ids: Sequence[ShardId], values: Values, starts: Sequence[int], ends: Sequence[int]
    ) -> None:
        """As `Shards.add`."""
        self._too_large = self._sketch_bytes(dimension(values)) > _MOST_UPDATED_BYTES
        windows, numbers = numbered(map(_window, ids), len(ids))
        for number, window in enumerate(windows):
            wanted = numbers == number
            if (total := self._total_to_update(window, int(np.count_nonzero(wanted)))) is None:
                continue
            chosen = values
            if len(windows) > 1 or not total.whole or sum(ends) - sum(starts) != length(values):
                if not total.whole:
                    after = total.after
                    wanted &= [after is not None and key <= after for key, _ in ids]
                firsts = np.array(starts)[wanted]
                chosen = take(values, ranges(firsts, np.array(ends)[wanted] - firsts))
            try:
                total.add([chosen], dimension(values))
            except SketchError:
                self._give_up(window)

    def build(self, open_from_ms: int) -> bool:
        """One step, which needs all values to be in the store. False if there is none to take."""
        if unfinished := [window for window, total in self._held.items() if not total.whole]:
            self._read_next_keys(unfinished[0])
            return True
        closed = {window for window in self._few if window is not None and window < open_from_ms}
        self._few -= closed
        self._lacking |= closed
        for window in heapq.nlargest(_STEP_WINDOWS, self._lacking, key=lambda start: start or 0):
            self._lacking.remove(window)
            found = self._store.windows(self._id, window or 0, (window or 0) + 1)
            is_open = window is None or window >= open_from_ms
            wanted = found and found[0].shards > (_MANY_KEYS if is_open else 1)
            if wanted and not (is_open and self._too_large):
                self._held[window] = _Total(self._new_sketch(window), whole=False)
                self._read_next_keys(window)
                return True
            if not found:
                self._known.discard(window)
            elif is_open:
                self._few.add(window)
        return bool(self._lacking)

    def drop(self, unwanted: Callable[[int], bool]) -> None:
        """For windows that expire. Their totals go with their shards."""
        self._forget({window for window in self._known if window is not None and unwanted(window)})

    def _forget(self, gone: set[_Window]) -> None:
        for windows in (self._known, self._stored, self._lacking, self._few, self._failed):
            windows -= gone
        self.changed -= gone
        self._held = {window: each for window, each in self._held.items() if window not in gone}

    def note_merge(self, start: int, shrunk: set[_Window]) -> None:
        """Shards of some windows have gone into another, and the store has dropped their totals."""
        self._forget(shrunk | {start})
        for window in (start, *shrunk):
            self._note_lack(window)

    def _note_lack(self, window: _Window) -> None:
        self._known.add(window)
        if window not in self._failed:
            self._lacking.add(window)

    def to_store(self, open_from_ms: int) -> dict[_Window, bytes | None]:
        """Call it once for each checkpoint."""
        written: dict[_Window, bytes | None] = dict.fromkeys(self.changed)
        for window in self.changed & self._held.keys():
            try:
                written[window] = seal(self._held[window].values.sketch().to_bytes())
                self._stored.add(window)
            except SketchError:
                self._give_up(window)
        self.changed, self._loaded = set(), 0
        self._held = {
            window: total
            for window, total in self._held.items()
            if not total.whole or window is None or window >= open_from_ms
        }
        return written

    def _total_to_update(self, window: _Window, pieces: int) -> _Total | None:
        if self._too_large:
            self._held.pop(window, None)
        if window not in self._held:
            sketch = None
            if window in self._stored:
                self.changed.add(window)
                if self._loaded < _MOST_LOADED and not self._too_large:
                    self._loaded += 1
                    sketch = open_total(self._store.total(self._id, window))
                    self._check_version()
            elif window not in self._known and pieces > _MANY_KEYS and not self._too_large:
                sketch = self._new_sketch(window)
            if sketch is None:
                self._stored.discard(window)
                self._note_lack(window)
                return None
            self._known.add(window)
            self._held[window] = _Total(sketch)
        if self._held[window].whole:
            self.changed.add(window)
        return self._held[window]

    def _read_next_keys(self, window: _Window) -> None:
        total, span = self._held[window], None if window is None else (window, window + 1)
        ids, after = self._store.scan(self._id, span, total.after, _STEP_KEYS)
        shards, room = [], _STEP_BYTES
        try:
            for shard, stored in read_shards(self._store, self._id, ids):
                if stored is not None:
                    shards.append(open_shard(self._id.name(shard), stored))
                    room -= len(stored.sketch or b"") + len(stored.tail)
                if room <= 0:
                    after = shard[0]
                    break
            total.add_shards(shards)
            total.after = after
            if after is None:
                total.finish()
                self.changed.add(window)
        except (DamagedError, SketchError):
            self._give_up(window)
        self._check_version()

    def _give_up(self, window: _Window) -> None:
        """Keep no total for the window. A query then merges its shards, and reports the error."""
        del self._held[window]
        self._stored.discard(window)
        self._failed.add(window)

    def _new_sketch(self, window: _Window) -> Sketch:
        return self._empty.spawn(b"total" + self._id.name(("", window)).to_bytes())
