"""From the socket to runs of records, in place of aiokafka's slower way.

aiokafka reads a response in 256 KiB pieces and copies it four times, checks it with a software CRC,
and makes a second object of every record. That would cost more than all the sketching.
"""

import asyncio
import struct
import weakref
from collections.abc import Iterator
from typing import Any

import google_crc32c
from aiokafka import conn
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException
from aiokafka.record import default_records
from aiokafka.record.memory_records import MemoryRecords

from sketchpipe.app._intake.records import Record

Slices = Iterator[tuple[list[Record], int]]

# Small enough to stay in the processor's cache, large enough to give each key many records.
_SLICE_RECORDS = 16_000
_SLICE_BYTES = 8 * 2**20
_MAX_FRAME_BYTES = 2**30
# A record batch starts with its offset, length, leader epoch, format and checksum.
_BATCH_START = struct.Struct(">qiibI")
_LENGTH_END = 12


class _Frames(asyncio.BufferedProtocol):
    """Receives each response straight into one buffer, which is used again."""

    def __init__(self, connection: Any) -> None:
        self._owner = weakref.ref(connection)
        self._streams = connection._protocol
        self._buffer = memoryview(bytearray(2**16))
        self._expect(4, is_length=True)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._filled : self._wanted]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._filled < self._wanted:
            return
        frame = bytes(self._buffer[: self._wanted])
        if self._is_length:
            self._expect(int.from_bytes(frame, "big"), is_length=False)
        else:
            self._expect(4, is_length=True)
            if (connection := self._owner()) is not None:
                connection._handle_frame(frame)

    def eof_received(self) -> Any:
        return self._streams.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._streams.connection_lost(exc)

    def _expect(self, size: int, is_length: bool) -> None:
        if not 0 < size <= _MAX_FRAME_BYTES:
            raise ConnectionError("the peer does not speak Kafka's protocol")
        if size > len(self._buffer):
            self._buffer = memoryview(bytearray(size + size // 4))
        self._filled = 0
        self._wanted = size
        self._is_length = is_length


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    def _create_reader_task(self) -> Any:
        # The original reader gets no more data, but still sees the connection end.
        self._writer.transport.set_protocol(_Frames(self))
        return super()._create_reader_task()


class _Fetched:
    """A partition's part of a fetch response."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._batches = MemoryRecords(data)
        self.has_next = self._batches.has_next
        self.size_in_bytes = self._batches.size_in_bytes

    def checked(self) -> Iterator[tuple[Any, memoryview]]:
        """Each record batch, or None for one that fails its checksum, and its bytes."""
        at, view = 0, memoryview(self._data)
        while self.has_next():
            batch = self._batches.next_batch()
            _, length, _, format, checksum = _BATCH_START.unpack_from(self._data, at)
            start, at = at, at + _LENGTH_END + length
            if format == 2:
                sound = google_crc32c.value(self._data[start + _BATCH_START.size : at]) == checksum
            else:
                sound = batch.validate_crc()
            yield batch if sound else None, view[start:at]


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
    """For the whole process, as aiokafka offers no other way to choose these two."""
    conn.AIOKafkaConnection = _Connection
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
