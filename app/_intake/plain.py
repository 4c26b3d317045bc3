"""Quick readers of the formats that have no fields: packed floats, `.npy` and text."""

from collections.abc import Iterator
from itertools import chain, repeat
from operator import itemgetter
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Lists, attempted, groups, lengths_of, numbered, subset
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import Picked
from sketchpipe.app._intake.merging import float_type
from sketchpipe.schemas._records import read_npy, text_row
from sketchpipe.schemas.errors import RecordError

FLOAT_TYPES: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "float64": np.dtype("<f8")}

# NumPy pads its headers to this length, unless the shape is very long.
_NPY_HEADER_BYTES = 128
# Below this, a copy costs less than a view.
_MIN_VIEW_BYTES = 1024


def pick_plain(kind: str, format: str, values: list[bytes], sizes: Integers) -> Iterator[Picked]:
    if format == "text":
        yield _text(kind, values)
    elif kind == "rows" and format == "npy":
        yield from _npy(values, sizes)
    elif kind == "rows" and format in FLOAT_TYPES:
        dtype = FLOAT_TYPES[format]
        for places in groups(sizes):
            if sizes[places[0]] % dtype.itemsize == 0:
                numbers = np.frombuffer(b"".join(subset(values, places)), dtype)
                yield Picked(places, {"row": Lists(numbers, sizes[places] // dtype.itemsize)})


def _text(kind: str, values: list[bytes]) -> Picked:
    if b"\r" in b"".join(values):
        values = list(map(bytes.removesuffix, values, repeat(b"\r")))
    if kind == "items":
        places, items = attempted(bytes.decode, values)
        return Picked(places, {"item": items})
    places, rows = attempted(text_row, values)
    numbers = np.fromiter(chain.from_iterable(rows), float)
    return Picked(places, {"row": Lists(numbers, lengths_of(rows))})


def _npy(values: list[bytes], sizes: Integers) -> Iterator[Picked]:
    """Values with the same header and size are alike, so the first is checked for all."""
    _, headers = numbered(map(itemgetter(slice(_NPY_HEADER_BYTES)), values), len(values))
    for places in groups(sizes * len(values) + headers):
        alike = subset(values, places)
        try:
            first = read_npy(alike[0])
        except RecordError:
            continue
        if (start := len(alike[0]) - first.nbytes) > _NPY_HEADER_BYTES:
            continue
        views = alike if first.nbytes < _MIN_VIEW_BYTES else [memoryview(v) for v in alike]
        numbers = np.frombuffer(b"".join(map(itemgetter(slice(start, None)), views)), first.dtype)
        count, dim = first.shape
        if not first.flags.c_contiguous:
            numbers = numbers.reshape(-1, dim, count).transpose(0, 2, 1)
        with np.errstate(all="ignore"):  # Converting some NaNs raises a flag.
            numbers = np.ascontiguousarray(numbers, float_type(first.dtype)).ravel()
        rows = Lists(numbers, np.full(len(alike), first.size))
        yield Picked(places, {"rows": (rows, np.full(len(alike), dim))})
