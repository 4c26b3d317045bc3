"""Reading at many places of one buffer at once."""

from functools import cache
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Bytes, groups
from sketchpipe.app._intake.columns import Integers

_MAX_VARINT_BYTES = 10
_NARROW_BYTES = 32


def windows(data: bytes, dtype: Any) -> Any:
    """A view that has a value of that type starting at every byte."""
    dtype = np.dtype(dtype)
    return np.ndarray(len(data) - dtype.itemsize + 1, dtype, data, strides=(1,))


def slices(data: bytes, starts: Integers, stops: Integers) -> list[bytes]:
    return [data[a:b] for a, b in zip(starts.tolist(), stops.tolist(), strict=True)]


def whole_words(size: int) -> int:
    return (size + 7) // 8 * 8


def by_width(sizes: Integers) -> list[Integers]:
    """The places of texts that are about as long, so that a long one does not widen all others."""
    if sizes.max(initial=0) <= _NARROW_BYTES:
        return [np.arange(len(sizes))] if len(sizes) else []
    return groups(np.frexp(np.maximum(sizes - 1, 0) // _NARROW_BYTES)[1])


def padded(data: bytes, starts: Integers, sizes: Integers, spare: int = 0) -> Any:
    """One of NumPy's arrays of byte strings, in whole words. Each ends in `spare` zeros or more."""
    width = whole_words(int(sizes.max(initial=1)) + spare)
    found = windows(data, f"V{width}")[starts].view(np.uint64)
    found &= _masks(width)[width - sizes].view(np.uint64)
    return found.view(f"S{width}")


@cache
def _masks(width: int) -> Any:
    return windows(b"\xff" * width + bytes(width), f"V{width}")


def varints(data: Bytes, at: Integers) -> tuple[Integers, Integers, Integers]:
    """Zigzag integers, as Avro and Kafka write them. Reads are clipped to the buffer.

    Returns their values, where they end, and the places of those that exceed 64 bits.
    """
    byte = data.take(at, mode="clip")
    number, at = (byte & 0x7F).astype(np.uint64), at + 1
    going, too_long = (byte > 0x7F).nonzero()[0], at[:0]
    for taken in range(1, _MAX_VARINT_BYTES):
        if not len(going):
            break
        which = slice(None) if len(going) == len(at) else going
        byte = data.take(at[which], mode="clip")
        number[which] |= (byte & 0x7F).astype(np.uint64) << np.uint64(7 * taken)
        at[which] += 1
        if taken == _MAX_VARINT_BYTES - 1:
            too_long = going[byte > 1]
        going = going[byte > 0x7F]
    return (number >> 1).view(np.int64) ^ -(number & 1).view(np.int64), at, too_long
