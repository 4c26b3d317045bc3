"""Packing checked rows and items into Kafka records of a bounded size. No I/O."""

import functools
import io
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas.errors import RecordError

_NPY_HEADER_BYTES = 128
# The most that msgpack takes for an index and its value, and for the object around them.
_ENTRY_BYTES, _OBJECT_BYTES = 14, 48
_encode = msgspec.msgpack.Encoder().encode


class Room(NamedTuple):
    """Bytes for a record's value. Only a lone row or item may pass `target`; none, `limit`."""

    target: int
    limit: int


class Packed(NamedTuple):
    content_type: str
    total: int
    """How many rows or items there are in all."""
    records: Iterable[tuple[bytes, int]]
    """Each value, and how many rows or items it holds."""


def pack_rows(matrix: Any, room: Room) -> Packed:
    """Refuses at once if a row cannot fit. The records are then made as they are sent."""
    if not isinstance(matrix, np.ndarray):
        return _pack_sparse(matrix, room)
    single = matrix.dtype.kind == "f" and matrix.dtype.itemsize == 4
    dtype = np.dtype("<f4" if single else "<f8")
    row_bytes = matrix.shape[1] * dtype.itemsize
    _check_fits("one row", _NPY_HEADER_BYTES + row_bytes, room)
    step = max(1, (room.target - _NPY_HEADER_BYTES) // row_bytes)

    def records() -> Iterator[tuple[bytes, int]]:
        for start in range(0, len(matrix), step):
            block = np.ascontiguousarray(matrix[start : start + step], dtype)
            yield b"".join((_npy_header(dtype.str, block.shape), block.data)), len(block)

    return Packed("application/x-npy", len(matrix), records())


def _pack_sparse(matrix: Any, room: Room) -> Packed:
    count, dim = map(int, matrix.shape)

    def record(row: int) -> bytes:
        part = slice(matrix.indptr[row], matrix.indptr[row + 1])
        indices, values = matrix.indices[part].tolist(), matrix.data[part].tolist()
        return _encode({"indices": indices, "values": values, "dim": dim})

    for row in np.flatnonzero(_OBJECT_BYTES + _ENTRY_BYTES * np.diff(matrix.indptr) > room.limit):
        _check_fits("one row", len(record(int(row))), room)
    return Packed("application/msgpack", count, ((record(row), 1) for row in range(count)))


def pack_items(items: list[str], weights: NDArray[np.float64] | None, room: Room) -> Packed:
    """Packs everything first, because only then is it known that every item fits."""
    records = []
    start, step = 0, 1024
    while start < len(items):
        some = items[start : start + step]
        if weights is None:
            value = _encode(some)
        else:
            value = _encode({"items": some, "weights": weights[start : start + step].tolist()})
        if len(value) <= room.target or len(some) == 1:
            _check_fits("one item", len(value), room)
            records.append((value, len(some)))
            start += len(some)
        # The next items are probably like these. Aiming low spares most second tries.
        step = max(1, min(8 * step, int(0.95 * len(some) * room.target / len(value))))
    return Packed("application/msgpack", len(items), records)


@functools.lru_cache(maxsize=256)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _check_fits(what: str, size: int, room: Room) -> None:
    if size > room.limit:
        raise RecordError(
            f"{what} takes {size:,} bytes, and a record has room for {max(room.limit, 0):,}: "
            "raise the topic's max.message.bytes or limits.record_bytes, whichever is lower"
        )
