"""Gathering a key's closed windows until they hold enough records to be judged.

Tails are joined as bytes, so a quiet key's window costs no fold.
"""

from sketchpipe.app._monitor.state import Stretch
from sketchpipe.app._state.folding import update
from sketchpipe.app._state.stored import Stored, check_tail, open_sketch, sketch_dim, unseal
from sketchpipe.app._state.tails import read_tail
from sketchpipe.operators import Sketch, loads, merge_all
from sketchpipe.operators._analysis.verdict import LEAST_COUNT
from sketchpipe.schemas.config import MonitorConfig
from sketchpipe.schemas.snapshots import ShardName

_SHORT_TAIL_BYTES = 2**16
# However few records a key has, it is judged this many times in a baseline.
_MIN_PER_BASELINE = 4


def add(stretch: Stretch, name: ShardName, shard: Stored) -> None:
    """Raises DamagedError, and then adds nothing."""
    check_tail(name, shard)
    dim, count, sketches = shard.dim, shard.tail_count, []
    if shard.sketch is not None:
        snapshot = unseal(name, shard.sketch)
        sketch, sketches = open_sketch(snapshot), [snapshot.sketch]
        dim, count = sketch_dim(sketch), count + sketch.count
    if dim != stretch.dim:  # All of the key's windows had expired, so it could take another.
        stretch.dim, stretch.count, stretch.tail, stretch.sketches = dim, 0, b"", []
    stretch.count += count
    stretch.tail += shard.tail
    stretch.sketches += sketches


def is_ready(stretch: Stretch, until_ms: int, settings: MonitorConfig) -> bool:
    is_long = _MIN_PER_BASELINE * (until_ms - stretch.since_ms) >= settings.baseline_ms
    return stretch.count >= (LEAST_COUNT if is_long else settings.min_count)


def fold(stretch: Stretch, empty: Sketch, key: str) -> Sketch:
    """Raises ValueError, or SketchError, if its parts do not go together."""
    sketches = list(map(loads, stretch.sketches))
    if stretch.tail:
        sketches.append(
            empty.spawn(b"monitor %d %d " % (stretch.since_ms, stretch.count) + key.encode())
        )
        for values in read_tail(stretch.tail, stretch.dim):
            update(sketches[-1], values)
    return sketches[0] if len(sketches) == 1 else merge_all(sketches)


def shrink(stretch: Stretch, empty: Sketch, key: str) -> None:
    """Keep what is stored to one sketch, and a tail that is short or no larger than a sketch."""
    size = len(stretch.tail)
    is_large = size > _SHORT_TAIL_BYTES and size > empty.max_bytes(stretch.dim or 1)
    if is_large or len(stretch.sketches) > 1:
        stretch.sketches, stretch.tail = [fold(stretch, empty, key).to_bytes()], b""
