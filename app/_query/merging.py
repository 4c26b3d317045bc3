"""One sketch of many stored shards, with their tails."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from sketchpipe.app._state.folding import accumulate, fold
from sketchpipe.app._state.stored import Opened
from sketchpipe.operators import Sketch, merge_all
from sketchpipe.operators._accumulator import Accumulator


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
