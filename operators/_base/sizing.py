"""From the error that a user can accept to the size that a theorem requires."""

from bisect import bisect_left

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._shared.checks import SketchError, share, whole_number


def least_size(sketch: Sketch, epsilon: object, rank: object) -> int:
    """The smallest size that guarantees `epsilon`, with the algorithm and settings of `sketch`."""
    name, most = sketch.algorithm, sketch._max_size
    error = share("epsilon", epsilon)
    if sketch._promised_rank(most) is None:
        reason = (
            "its published bounds leave their constants open"
            if sketch.guarantee == "none"
            else "it promises nothing in advance"
        )
        raise SketchError(f"epsilon cannot decide the size of {name}, since {reason}; give a size")
    if rank is not None and sketch.kind != "rows":
        raise SketchError(f"rank does not apply to {name}, which sketches {sketch.kind}")
    k = 0 if rank is None else whole_number("rank", rank, 0)
    # The error is at most 1 / (c − k) of the tail, and the projection's at most c / (c − k) of it.
    # In floats 1 / (1 / 49) is just above 49, and must not become 50.
    needed = (k + max(k, 1) / error) * (1 - 1e-12)
    size = bisect_left(range(most + 1), needed, 1, key=lambda n: sketch._promised_rank(n) or 0)
    if size > most:
        asked = f"epsilon {error:g}" + (f" at rank {k}" if k else "")
        raise SketchError(f"{asked} needs a larger {name} than the limit of size {most:,}")
    return size
