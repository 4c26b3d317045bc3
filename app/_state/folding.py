"""From stored shards to sketches that cover their tails too. Nothing here writes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import Opened, Stamp, Stored, damaged_shard
from sketchpipe.app._state.tails import Values
from sketchpipe.operators import Sketch, SketchError, merge_all
from sketchpipe.operators._accumulator import Accumulator
from sketchpipe.schemas._records import Items
from sketchpipe.schemas.snapshots import ShardName, Snapshot

_READ_AT_ONCE = 2000


def read_shards(
    store: Store, partition: PartitionId, ids: Sequence[ShardId]
) -> Iterator[tuple[ShardId, Stored | None]]:
    """Holds only about a megabyte of them at a time."""
    return zip(ids, chain.from_iterable(read_batches(store, partition, ids)), strict=True)


def read_batches(
    store: Store, partition: PartitionId, ids: Sequence[ShardId]
) -> Iterator[list[Stored | None]]:
    """In the order of `ids`, and about a megabyte in each list."""
    done, wanted = 0, _READ_AT_ONCE
    while done < len(ids):
        found = store.read(partition, ids[done : done + wanted])
        yield found
        done += len(found)
        wanted = min(2 * len(found), _READ_AT_ONCE)


def fold(shard: Opened, empty: Callable[[], Sketch]) -> Sketch:
    """The shard's own sketch, if it has one, is changed and returned."""
    sketch = empty().spawn(shard.name.to_bytes()) if shard.sketch is None else shard.sketch
    try:
        for values in shard.tail:
            update(sketch, values)
    except SketchError as error:
        raise damaged_shard(shard.name, f"its tail cannot be folded: {error}") from None
    return sketch


def merge_shards(shards: Iterable[Opened], new_sketch: Callable[[], Sketch]) -> Sketch:
    """The tails are folded together, which is far quicker and tighter than one by one.

    A lone shard gives the very sketch that its snapshot has.
    """
    shards = iter(shards)
    first, second = next(shards), next(shards, None)
    if second is None:
        return fold(first, new_sketch)
    tails: list[Accumulator] = []

    def sketches() -> Iterator[Sketch]:
        for shard in chain([first, second], shards):
            if shard.tail:
                if not tails:
                    tails.append(Accumulator(new_sketch().spawn(b"tails" + shard.name.to_bytes())))
                accumulate(tails[0], shard.tail)
            if shard.sketch is not None:
                yield shard.sketch
        yield from (accumulator.sketch() for accumulator in tails)

    return merge_all(sketches())


def update(sketch: Any, values: Values) -> None:
    if isinstance(values, Items):
        sketch.update(*values)
    else:
        sketch.update(values)


def accumulate(accumulator: Accumulator, pieces: Iterable[Values]) -> None:
    for values in pieces:
        if isinstance(values, Items):
            accumulator.add_items(list(values.items), values.weights)
        else:
            accumulator.add_rows(values)


def snapshot_of(
    name: ShardName, stamp: Stamp, head: Head, sketch: bytes, window_ms: int = 0
) -> Snapshot:
    window = head.settings.get("window")
    return Snapshot(
        stream=name.stream,
        key=name.key,
        partition=name.partition,
        window=name.window,
        window_ms=window_ms or (window and round(window * 1000)),
        version=stamp.version,
        offset=stamp.offset,
        time_ms=stamp.time_ms,
        sketch=sketch,
    )
