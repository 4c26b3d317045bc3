"""Packing checked rows and items into Kafka records of a bounded size. No I/O."""

import functools
import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchpipe.app.client._groups import Groups
from sketchpipe.schemas.errors import RecordError

_NPY_HEADER_BYTES = 128
# The most that msgpack takes for an index and its value, and for the object around them.
_ENTRY_BYTES, _OBJECT_BYTES = 14, 48
_MAX_COPY_BYTES = 64 * 2**20
_encode = msgspec.msgpack.Encoder().encode


class Room(NamedTuple):
    """Bytes for a record's value. Only a single row or item may exceed `target`, up to `limit`."""

    target: int
    limit: int


class Record(NamedTuple):
    value: bytes
    held: int = 1
    """How many rows or items are in it."""
    key: bytes | None = None
    time_ms: int = 0
    """To the producer, 0 means now."""


class Packed(NamedTuple):
    content_type: str
    total: int
    """How many rows or items there are in all."""
    records: Iterable[Record]


def pack_rows(matrix: Any, groups: Groups, room: Room) -> Packed:
    """Refuses at once if a row cannot fit. The records are then made as they are sent."""
    if not isinstance(matrix, np.ndarray):
        return _pack_sparse(matrix, groups, room)
    single = matrix.dtype.kind == "f" and matrix.dtype.itemsize == 4
    dtype, dim = "<f4" if single else "<f8", matrix.shape[1]
    row_bytes = dim * (4 if single else 8)
    _check_fits("one row", _NPY_HEADER_BYTES + row_bytes, room)
    step = max(1, (room.target - _NPY_HEADER_BYTES) // row_bytes)

    def records(matrix: NDArray[Any], part: Groups) -> Iterator[Record]:
        order = part.order
        if order is not None and matrix.nbytes <= _MAX_COPY_BYTES:
            # A frame is stored by column, and gathering its rows in place is twice as slow.
            matrix = np.ascontiguousarray(matrix)
        # Rows are gathered a full record's worth at a time, which many small records then share.
        block, first, last = memoryview(b""), 0, 0
        for begin, end, key, time_ms in part.runs():
            for start in range(begin, end, step):
                count = min(step, end - start)
                if start + count > last:
                    first, last = start, start + step
                    rows = matrix[first:last] if order is None else _take(matrix, order[first:last])
                    block = np.ascontiguousarray(rows, dtype).data.cast("B")
                data = block[(start - first) * row_bytes : (start - first + count) * row_bytes]
                yield Record(_npy_header(dtype, (count, dim)) + data, count, key, time_ms)

    parts = (records(matrix[span], part) for span, part in groups.parts())
    return Packed("application/x-npy", len(matrix), chain.from_iterable(parts))


def _take(matrix: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
    # `take` is twice as fast, but would first copy a whole matrix that is stored by column.
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix[rows]


def _pack_sparse(matrix: Any, groups: Groups, room: Room) -> Packed:
    count, dim = map(int, matrix.shape)

    def value(row: int) -> bytes:
        part = slice(matrix.indptr[row], matrix.indptr[row + 1])
        indices, values = matrix.indices[part].tolist(), matrix.data[part].tolist()
        return _encode({"indices": indices, "values": values, "dim": dim})

    for row in np.flatnonzero(_OBJECT_BYTES + _ENTRY_BYTES * np.diff(matrix.indptr) > room.limit):
        _check_fits("one row", len(value(int(row))), room)
    rows = range(count) if groups.order is None else groups.order.tolist()
    records = (
        Record(value(row), 1, key, time_ms)
        for start, end, key, time_ms in groups.runs()
        for row in rows[start:end]
    )
    return Packed("application/msgpack", count, records)


def pack_items(
    items: list[str], weights: NDArray[np.float64] | None, groups: Groups, room: Room
) -> Packed:
    """Packs everything first, because only then is it known that every item fits."""
    # One flat list, because a tuple for each record would trigger garbage collections, and each
    # of those walks through all the items.
    fields: list[Any] = []
    step = 1024
    for texts, amounts, part in _item_parts(items, weights, groups):
        order = part.order
        for start, end, key, time_ms in part.runs():
            while start < end:
                stop = min(start + step, end)
                places = slice(start, stop) if order is None else order[start:stop]
                some = texts[places] if order is None else texts[places].tolist()
                value = _encode(
                    some
                    if amounts is None
                    else {"items": some, "weights": amounts[places].tolist()}
                )
                count = stop - start
                if len(value) <= room.target or count == 1:
                    _check_fits("one item", len(value), room)
                    fields += value, count, key, time_ms
                    start = stop
                # The next items are probably like these. Aiming a little low avoids most retries.
                step = max(1, min(8 * step, int(0.95 * count * room.target / len(value))))
    records = (Record(*fields[first : first + 4]) for first in range(0, len(fields), 4))
    return Packed("application/msgpack", len(items), records)


def _item_parts(
    items: list[str], weights: NDArray[np.float64] | None, groups: Groups
) -> Iterator[tuple[Any, NDArray[np.float64] | None, Groups]]:
    """The items of each part: in an array if they must be gathered, or else in their list."""
    if groups.order is None:
        yield items, weights, groups
        return
    for span, part in groups.parts():
        some = items[span]
        yield np.fromiter(some, object, len(some)), None if weights is None else weights[span], part


@functools.lru_cache(maxsize=4096)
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
