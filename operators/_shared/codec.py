"""The envelope of a sketch's bytes, and checked reading of its fields.

Nothing here trusts a length: sizes are compared with the bytes that are really present before
anything is built from them. docs/reference/formats.md gives the layout.
"""

import math
from typing import Any, TypeVar

import msgpack
import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng

from sketchpipe.operators._shared.checks import SketchError, shown
from sketchpipe.operators._shared.numeric import Floats

VERSION = 1
_CRC_BYTES = 4

T = TypeVar("T")


def damaged(reason: str) -> SketchError:
    return SketchError(f"damaged sketch bytes: {reason}")


def pack_floats(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def pack(fields: dict[str, object]) -> bytes:
    packer = msgpack.Packer(buf_size=1024)
    return with_checksum(packer.pack({"version": VERSION, **fields, "crc32": bytes(_CRC_BYTES)}))


def with_checksum(whole: bytes) -> bytes:
    """The checksum is the map's last value, so it can cover every byte before it."""
    body = memoryview(whole)[:-_CRC_BYTES]
    return b"".join((body, _checksum(body)))


def unpack(data: bytes | bytearray | memoryview) -> "Fields":
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SketchError(f"a sketch is loaded from bytes, not {type(data).__name__}")
    data = bytes(data)
    try:
        # msgpack allocates a list at its declared length. So first skip over the data, which
        # allocates nothing and fails unless all that is declared is present.
        checker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        checker.feed(data)
        checker.skip()
        content = msgpack.unpackb(data, max_map_len=64, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise damaged("they are cut short, or are not a sketch") from None
    if not isinstance(content, dict):
        raise damaged("they are not a msgpack map")
    fields = Fields(content)
    version = fields.take("version", int)
    if version != VERSION:
        raise SketchError(f"sketch bytes have format version {version}; this reads {VERSION}")
    if fields.take("crc32", bytes) != _checksum(memoryview(data)[:-_CRC_BYTES]):
        raise damaged("the checksum does not match")
    return fields


def _checksum(body: memoryview) -> bytes:
    return zlib_ng.crc32(body).to_bytes(_CRC_BYTES, "little")


def _within(values: Floats, low: float, high: float) -> bool:
    """False if there is a NaN. On short arrays argmin takes a fraction of the time of min."""
    if len(values) > 4096:
        return bool(low <= values.min() and values.max() <= high)
    return bool(low <= values[values.argmin()] and values[values.argmax()] <= high)


class Fields:
    """A decoded map whose fields are each taken once, with their type and range checked."""

    def __init__(self, content: dict[Any, Any]) -> None:
        self._content = content

    def take(self, name: str, expected: type[T]) -> T:
        value = self._content.pop(name, None)
        if type(value) is not expected:
            raise damaged(f"{name} is missing or is not of type {expected.__name__}")
        return value

    def integer(self, name: str, low: int, high: int) -> int:
        value = self.take(name, int)
        if not low <= value <= high:
            raise damaged(f"{name} is out of range")
        return value

    def amount(self, name: str, high: float) -> float:
        """A float from 0 to `high`."""
        value = self.take(name, float)
        if not (0 <= value <= high and math.isfinite(value)):
            raise damaged(f"{name} is out of range")
        return value

    def floats(self, name: str, length: int, low: float, high: float) -> Floats:
        """A read-only array of `length` floats, each from `low` to `high`."""
        raw = self.take(name, bytes)
        if len(raw) != 8 * length:
            raise damaged(f"{name} has {len(raw)} bytes, not {8 * length}")
        values = np.frombuffer(raw, "<f8").astype(np.float64, copy=False)
        if length and not _within(values, low, high):
            raise damaged(f"{name} has a value out of range")
        return values

    def integers(self, name: str, length: int, high: int) -> NDArray[np.int32]:
        """A read-only array of `length` 32-bit integers, each from 0 to `high`."""
        raw = self.take(name, bytes)
        if len(raw) != 4 * length:
            raise damaged(f"{name} has {len(raw)} bytes, not {4 * length}")
        values = np.frombuffer(raw, "<i4").astype(np.int32, copy=False)
        if length and not 0 <= values.min() <= values.max() <= high:
            raise damaged(f"{name} has a value out of range")
        return values

    def finish(self) -> None:
        if self._content:
            raise damaged(f"unknown field {shown(next(iter(self._content)))}")
