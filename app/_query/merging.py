"""Opening and merging many shards at once, for a query."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

from sketchpipe.app._state.folding import merge_shards
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._state.stored import Opened, Stored, check_tail, open_shard, outline
from sketchpipe.app._state.tails import length, read_tail
from sketchpipe.app._store import layout
from sketchpipe.operators import Sketch
from sketchpipe.operators._directions.directions import Directions
from sketchpipe.schemas.errors import DamagedError

# Below this dimension, a step of Frequent Directions is so cheap that taking fewer gains little.
_WIDE = 128
# One step pays for its large eigenproblem from about this many times `dim` rows.
_TALL = 4
# A query cannot pause while it opens this many.
_TAILS_AT_ONCE = 400


def merge_many(shards: Iterator[Opened], dim: int, new_sketch: Callable[[], Sketch]) -> Sketch:
    """As `merge_shards`. Many wide rows go through a single step, which is quicker and tighter."""
    seen, rows = [], 0
    if dim >= _WIDE and isinstance(new := new_sketch(), Directions) and new.suits_open_step(dim):
        for shard in shards:
            seen.append(shard)
            rows += sum(map(length, shard.tail))
            rows += 0 if shard.sketch is None else min(shard.sketch.count, new.size)
            if len(seen) > 1 and rows >= _TALL * dim:
                return new.with_all(_parts(chain(seen, shards)))
    return merge_shards(chain(seen, shards), new_sketch)


def _parts(shards: Iterable[Opened]) -> Iterator[object]:
    for shard in shards:
        yield from shard.tail
        if shard.sketch is not None:
            yield shard.sketch


def open_many(partition: PartitionId, shards: Sequence[tuple[bytes, Stored]]) -> Iterator[Opened]:
    """Many of those that have no sketch may come as one, under the first one's name."""
    tails = [shard for shard in shards if shard[1].sketch is None]
    # One stays apart. A lone shard is folded as for its snapshot, which may give a looser bound.
    yield from _each(partition, tails[:1])
    for first in range(1, len(tails), _TAILS_AT_ONCE):
        some = tails[first : first + _TAILS_AT_ONCE]
        yield from [joined] if (joined := _joined(partition, some)) else _each(partition, some)
    yield from _each(partition, [shard for shard in shards if shard[1].sketch is not None])


def _each(partition: PartitionId, shards: Sequence[tuple[bytes, Stored]]) -> Iterator[Opened]:
    return (open_shard(partition.name(layout.shard_id(name)), each) for name, each in shards)


def _joined(partition: PartitionId, shards: Sequence[tuple[bytes, Stored]]) -> Opened | None:
    """Reading tails end to end is several times quicker than one by one.

    None if one is damaged or of another dimension. Opening each then gives an error that names it.
    """
    name, stored = partition.name(layout.shard_id(shards[0][0])), [each for _, each in shards]
    tails = [each.tail for each in stored]
    if not all(tails) or len({each.dim for each in stored}) > 1:
        return None
    with contextlib.suppress(DamagedError, ValueError):
        for each in stored:
            check_tail(name, each)
        for each in {each.stamp: each for each in stored}.values():  # Most have the same one.
            outline(name, each)
        stamp, dim = outline(name, stored[0])
        tail = read_tail(b"".join(tails), dim)
        if (count := sum(map(length, tail))) == sum([each.tail_count for each in stored]):
            return Opened(name, stamp, dim, count, None, tail, stored[0].window_ms)
    return None
