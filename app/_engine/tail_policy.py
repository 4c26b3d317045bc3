"""When a tail is folded into its sketch.

Folding rewrites the whole sketch, so it pays only once the tail is a few times as large. Until
then readers fold the tail for themselves.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache

from sketchpipe.app._state.state import ShardId
from sketchpipe.app._state.stored import LongTail
from sketchpipe.operators import Sketch

# With tails this many times a sketch's size, folding adds a third to the bytes written.
_FULL_SKETCHES = 3
# In a smaller tail the fixed cost of a fold dominates. A larger one would keep readers waiting.
_LEAST_FULL_BYTES = 8 * 2**10
_MOST_FULL_BYTES = 8 * 2**20


class LongTails:
    """The stored tails that may be worth folding."""

    def __init__(self, empty: Sketch) -> None:
        self.sketch_bytes = cache(empty.max_bytes)
        """The most that a sketch of a dimension takes in the store."""
        self.overdue: set[ShardId] = set()
        """Tails of twice the full size. These are folded instead of growing further."""
        self._sizes: dict[ShardId, LongTail] = {}

    def full_bytes(self, dim: int) -> int:
        wanted = _FULL_SKETCHES * self.sketch_bytes(dim)
        return max(_LEAST_FULL_BYTES, min(wanted, _MOST_FULL_BYTES))

    def worth_folding(self, dim: int, closed: bool) -> int:
        """The least size to fold. In a closed window, that is as soon as folding saves room."""
        return min(self.sketch_bytes(dim), self.full_bytes(dim)) if closed else self.full_bytes(dim)

    def forget(self, shards: Iterable[ShardId]) -> None:
        for shard in shards:
            self._sizes.pop(shard, None)
            self.overdue.discard(shard)

    def update(self, sizes: Mapping[ShardId, LongTail]) -> None:
        """Take what the store has reported."""
        self._sizes |= sizes
        self.overdue |= {s for s, (size, dim) in sizes.items() if size >= 2 * self.full_bytes(dim)}

    def ripe(self, open_from_ms: int, most_bytes: int) -> Iterator[list[ShardId]]:
        """Those worth folding, longest first, in groups that take about that much memory."""
        fullness = {
            shard: size / self.full_bytes(dim)
            for shard, (size, dim) in self._sizes.items()
            if size >= self.worth_folding(dim, has_closed(shard, open_from_ms))
        }
        group, room = [], most_bytes
        for shard in sorted(fullness, key=fullness.__getitem__, reverse=True):
            size, dim = self._sizes[shard]
            group.append(shard)
            if (room := room - size - self.sketch_bytes(dim)) <= 0:
                yield group
                group, room = [], most_bytes
        if group:
            yield group


def has_closed(shard: ShardId, open_from_ms: int) -> bool:
    return shard[1] is not None and shard[1] < open_from_ms
