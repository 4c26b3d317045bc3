"""Kafka's record batches as arrays of positions, with no object for each record.

A record begins with its length, so finding them in order takes a step in Python for each. But one
without headers ends in a zero byte. So each place after a zero is tried as a start, and the guess
is accepted only if those that remain follow one another from the first byte to the last. Packed
floats may be full of zeros, and so their records are found one by one.
"""

import contextlib
import struct
from collections.abc import Sequence
from itertools import repeat
from typing import Any, overload

import numpy as np
from msgspec import Struct

from sketchpipe.app._intake.arrays import Bytes, subset
from sketchpipe.app._intake.buffers import by_width, padded, slices, varints
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.records import Record
from sketchpipe.operators._shared.coded import Coded, distinct

PADDING = 2048
"""This many bytes can be read at any place in a record."""

# Of a batch's header: its first offset, attributes, first and greatest time, and record count.
_HEADER = struct.Struct(">q13xh4xqq14xi")
_BROKERS_TIME = 8
_LEAST_RECORD_BYTES = 6
_MAX_ROUNDS = 6
_MAX_ZEROS = 24
"""In the average record. JSON has none, but a binary key may."""
_STEP_BYTES = 2**18


class _Record(Struct, gc=False):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


class Table(Sequence[Record]):
    """Records without headers. A zero byte follows each value, and a null has the size -1."""

    def __init__(self, data: bytes, columns: Sequence[Integers]) -> None:
        self.data, self._columns = data, columns
        self.offsets, self.timestamps, self._key_starts, self._key_sizes = columns[:4]
        self.starts, self.sizes = columns[4:]

    @classmethod
    def of(cls, batches: Sequence[Any], binary: bool = False) -> "Table | None":
        """From uncompressed batches in format 2. None if a record has headers, or on doubt."""
        bodies = [memoryview(batch)[_HEADER.size :] for batch in batches]
        if any(body and body[-1] for body in bodies):
            return None
        data = b"".join([b"\0", *bodies, bytes(PADDING)])
        array = np.frombuffer(data, np.uint8)[:-PADDING]
        offsets, flags, times, latest, counts = np.array(list(map(_HEADER.unpack_from, batches))).T
        found = _walked(data, array, counts.sum()) if binary else _guessed(array, counts.sum())
        if found is None:
            return None
        at, ends = found
        in_order = np.searchsorted(ends, 1 + np.cumsum(list(map(len, bodies))), side="right")
        if not np.array_equal(in_order, np.cumsum(counts)):
            return None
        time_deltas, at, _ = varints(array, at + 1)
        offset_deltas, at, _ = varints(array, at)
        key_sizes, key_starts, _ = varints(array, at)
        if not ((key_sizes >= -1) & (key_sizes < ends - key_starts)).all():
            return None
        sizes, starts, _ = varints(array, key_starts + np.maximum(key_sizes, 0))
        if not ((sizes >= -1) & (starts + np.maximum(sizes, 0) + 1 == ends)).all():
            return None
        timestamps = np.repeat(times, counts) + time_deltas
        if (stamped := flags & _BROKERS_TIME > 0).any():
            timestamps = np.where(np.repeat(stamped, counts), np.repeat(latest, counts), timestamps)
        offsets = np.repeat(offsets, counts) + offset_deltas
        return cls(data, (offsets, timestamps, key_starts, key_sizes, starts, sizes))

    def __len__(self) -> int:
        return len(self.sizes)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> "Table": ...
    def __getitem__(self, index: int | slice) -> "Record | Table":
        if isinstance(index, slice):
            return Table(self.data, [column[index] for column in self._columns])
        offset, timestamp, *spans = (column.item(index) for column in self._columns)
        key, value = (None if n < 0 else self.data[at : at + n] for at, n in (spans[:2], spans[2:]))
        return _Record(offset, timestamp, key, value, ())

    def at(self, places: Integers) -> list[Record]:
        offsets, timestamps = self.offsets[places].tolist(), self.timestamps[places].tolist()
        keys = self._bytes(self._key_starts[places], self._key_sizes[places])
        values = self._bytes(self.starts[places], self.sizes[places])
        return list(map(_Record, offsets, timestamps, keys, values, repeat(())))

    def keys(self, places: Integers) -> Coded:
        return self._coded(subset(self._key_starts, places), subset(self._key_sizes, places))

    def values(self, places: Integers) -> Coded:
        return self._coded(subset(self.starts, places), subset(self.sizes, places))

    def _coded(self, starts: Integers, sizes: Integers) -> Coded:
        if (longest := sizes.max(initial=-1)) < 0:
            return Coded([None], np.zeros(len(sizes), np.int64))
        if longest > PADDING // 2:
            return Coded(self._bytes(starts, sizes), np.arange(len(sizes)))
        found: list[bytes | None] = []
        numbers = np.empty(len(sizes), np.int64)
        for places in by_width(sizes):
            own_starts, own_sizes = subset(starts, places), subset(sizes, places)
            texts = padded(self.data, own_starts, np.maximum(own_sizes, 0), spare=2)
            # The size tells padding from zeros in the text, and null from empty.
            texts.view(np.int16).reshape(len(texts), -1)[:, -1] = own_sizes
            firsts, own = distinct(texts)
            numbers[places] = len(found) + own
            found += self._bytes(own_starts[firsts], own_sizes[firsts])
        return Coded(found, numbers)

    def _bytes(self, starts: Integers, sizes: Integers) -> list[bytes | None]:
        if (nulls := sizes < 0).all():
            return [None] * len(sizes)
        found: list[Any] = slices(self.data, starts, starts + sizes)
        for place in np.flatnonzero(nulls).tolist():
            found[place] = None
        return found


def offsets_at(records: Sequence[Record], places: Integers) -> Integers:
    if isinstance(records, Table):
        return records.offsets[places]
    return np.array([records[place].offset for place in places.tolist()])


def _walked(data: bytes, array: Bytes, count: int) -> tuple[Integers, Integers] | None:
    """As `_guessed`, for records whose length takes at most two bytes."""
    edges, at = [1], 1
    with contextlib.suppress(IndexError):
        for _ in range(count):
            low = data[at]
            at += (low >> 1) + 1 if low < 0x80 else (low >> 1) + (data[at + 1] << 6) - 62
            edges.append(at)
    if at != len(array) or len(edges) <= count:
        return None
    found = np.array(edges)
    lengths, starts, _ = varints(array, found[:-1])
    return (starts, found[1:]) if np.array_equal(starts + lengths, found[1:]) else None


def _guessed(data: Bytes, count: int) -> tuple[Integers, Integers] | None:
    """Where each begins after its length, and where it ends. The data start with an extra zero."""
    zeros, room = [], _MAX_ZEROS * count
    for first in range(0, len(data), _STEP_BYTES):
        zeros.append((data[first : first + _STEP_BYTES] == 0).nonzero()[0] + first)
        if (room := room - len(zeros[-1])) < 0:
            return None
    starts = np.concatenate(zeros) + 1
    starts = starts[data.take(starts, mode="clip") > 0]
    lengths, at, _ = varints(data, starts)
    # A record's attributes are always zero.
    likely = (lengths >= _LEAST_RECORD_BYTES) & (data.take(at, mode="clip") == 0)
    kept = np.flatnonzero(likely & (lengths <= len(data) - at))
    starts, at, ends = starts[kept], at[kept], at[kept] + lengths[kept]
    for _ in range(_MAX_ROUNDS):
        if not len(starts) or starts[0] != 1:
            break
        if ends[-1] == len(data) and np.array_equal(starts[1:], ends[:-1]):
            return at, ends
        reached = np.isin(starts, ends, kind="sort")
        reached[0] = True
        starts, at, ends = starts[reached], at[reached], ends[reached]
    return None
