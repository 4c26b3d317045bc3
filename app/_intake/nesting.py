"""Enforcing `limits.nesting` for documents whose fields are skipped."""

from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Bytes, lengths_of
from sketchpipe.app._intake.columns import Integers
from sketchpipe.schemas._records import Documents

# Small enough for the temporary arrays to stay in the cache.
_STEP_BYTES = 96 * 1024


def shallow_places(
    values: list[bytes], longest: int, format: str, limit: int, documents: Documents
) -> Integers:
    """Each level starts with one of a few bytes, so only values with many of those are measured.

    No value is longer than `longest`.
    """
    if not values:
        return np.arange(0)
    step = max(1, _STEP_BYTES // (1 + len(values[0])))
    suspects: list[int] = []
    for first in range(0, len(values), step):
        some = values[first : first + step]
        openers = _openers(np.frombuffer(b"".join(some), np.uint8), format).nonzero()[0]
        if len(openers) <= limit:
            continue
        # Usually no stretch as long as the longest value holds too many.
        stretch = (openers[limit:] - openers[:-limit]).min()
        if stretch >= longest or stretch >= max(map(len, some)):
            continue
        counts = np.diff(np.searchsorted(openers, np.cumsum(lengths_of(some))), prepend=0)
        suspects += (first + np.flatnonzero(counts > limit)).tolist()
    deep = [place for place in suspects if not documents.is_shallow(values[place])]
    places = np.arange(len(values))
    return np.delete(places, deep) if deep else places


def _openers(data: Bytes, format: str) -> Any:
    if format == "json":
        return (data | 0x20) == ord("{")  # "[" differs from it in that bit alone.
    return ((data & 0xE0) == 0x80) | ((data & 0xFC) == 0xDC)
