"""From a fetch response to runs of records, in place of aiokafka's slower way.

aiokafka checks a batch with a software CRC, and makes a second object of every record. That would
cost more than all the sketching.
"""

import struct
from collections.abc import Iterator
from typing import Any

import google_crc32c
import numpy as np
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException
from aiokafka.record import default_records
from aiokafka.record.legacy_records import LegacyRecordBatch

from sketchpipe.app._intake.records import Record
from sketchpipe.app._worker import responses

Slices = Iterator[tuple[list[Record], int]]

# Small enough to stay in the processor's cache, large enough to give each key many records.
_SLICE_RECORDS = 16_000
_SLICE_BYTES = 8 * 2**20
# A record batch starts with its offset, length, leader epoch, format and checksum.
_BATCH_START = struct.Struct(">qiibI")
_LENGTH_END = 12
_MIN_BATCH_BYTES = 26


class _Fetched:
    """A partition's part of a fetch response. Its last record batch may be cut short."""

    def __init__(self, data: bytes | memoryview | None) -> None:
        self._data = memoryview(data or b"")

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        return self._batch_end(0) is not None

    def checked(self) -> Iterator[tuple[Any, memoryview]]:
        """Each record batch, or None for one that fails its checksum, and its bytes."""
        # The checksum takes an array as it is, and would need a copy of a view.
        start, array = 0, np.frombuffer(self._data, np.uint8)
        while (end := self._batch_end(start)) is not None:
            data, batch = self._data[start:end], None
            if len(data) >= _MIN_BATCH_BYTES:
                *_, format, checksum = _BATCH_START.unpack_from(data)
                if format < 2:
                    legacy = LegacyRecordBatch(data, format)
                    batch = legacy if legacy.validate_crc() else None
                elif google_crc32c.value(array[start + _BATCH_START.size : end]) == checksum:
                    batch = default_records.DefaultRecordBatch(data)
            yield batch, data
            start = end

    def _batch_end(self, start: int) -> int | None:
        length = int.from_bytes(self._data[start + 8 : start + _LENGTH_END], "big")
        end = start + _LENGTH_END + length
        return end if end <= len(self._data) else None


class _Lenient(bytearray):
    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return _Lenient(found) if isinstance(index, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _read_leniently(data: memoryview) -> list[Record]:
    """For a batch with a header name that is not UTF-8, which the broker lets through."""
    batch = iter(default_records._DefaultRecordBatchPy(data))
    batch._buffer = _Lenient(batch._buffer)
    return list(batch)


def install() -> None:
    """For the whole process, as aiokafka offers no other way to choose it."""
    responses.install()
    fetcher.MemoryRecords = _Fetched


def take(fetched: Any) -> Slices:
    """Pass over a fetch response's record batches, keeping the committed ones for later."""
    # Its own unused generator refers back to it, which would keep the whole response in memory.
    fetched._records_iterator = None
    kept: list[Any] = []
    for batch, data in fetched._records.checked():
        if batch is None:
            return _slices(kept, fetched.next_fetch_offset, corrupt=True)
        if batch.producer_id is not None:
            fetched._consume_aborted_up_to(batch.base_offset)
        if batch.is_control_batch:
            # Compaction may have emptied it.
            marker = next(iter(batch), None)
            if marker is not None and marker.key[2:4] == b"\0\0":  # An abort.
                fetched._aborted_producers.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in fetched._aborted_producers):
            kept.append((batch, data))
        fetched.next_fetch_offset = max(fetched.next_fetch_offset, batch.next_offset)
    return _slices(kept, fetched.next_fetch_offset)


def _slices(batches: list[Any], end: int, corrupt: bool = False) -> Slices:
    """Runs in the engine's thread, and unpacks a bounded number of records at a time."""
    records: list[Record] = []
    size = 0
    batches.reverse()
    while batches:
        batch, data = batches.pop()
        before = len(records)
        try:
            records += batch
        except UnicodeDecodeError:
            records[before:] = _read_leniently(data)
        if len(records) > before:
            size += (len(records) - before) * len(records[-1].value or b"")
        if batches and (len(records) >= _SLICE_RECORDS or size >= _SLICE_BYTES):
            yield records, batch.next_offset
            records, size = [], 0
    yield records, end
    if corrupt:
        raise CorruptRecordException(f"the record batch at offset {end} fails its checksum")
