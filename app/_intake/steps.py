"""Reading a long run of documents a few thousand at a time.

Each document passes through a dozen loops. A few thousand stay in the processor's cache from the
first loop to the last, and the next ones reuse their memory.
"""

from collections.abc import Callable
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Lists
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import Picked

_STEP_RECORDS = 2500


def in_steps(
    read: Callable[[list[bytes]], tuple[Picked, Integers]], values: list[bytes]
) -> tuple[Picked, Integers]:
    """The same as `read(values)`: the columns, and the places of the filtered records."""
    if len(values) <= _STEP_RECORDS:
        return read(values)
    places, filtered, steps = [], [], []
    for first in range(0, len(values), _STEP_RECORDS):
        picked, left_out = read(values[first : first + _STEP_RECORDS])
        places.append(first + picked.places)
        filtered.append(first + left_out)
        if len(picked.places):
            steps.append(picked.columns)
    columns = {name: _joined([step[name] for step in steps]) for name in steps[0]} if steps else {}
    return Picked(np.concatenate(places), columns), np.concatenate(filtered)


def _joined(parts: list[Any]) -> Any:
    first = parts[0]
    if isinstance(first, bool):  # It describes the whole column.
        return first
    if isinstance(first, list):
        return reduce(iadd, parts, [])
    if isinstance(first, tuple):
        joined = [_joined(list(each)) for each in zip(*parts, strict=True)]
        return Lists(*joined) if isinstance(first, Lists) else tuple(joined)
    return np.concatenate(parts)
