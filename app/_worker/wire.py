"""From a fetch response to runs of records, in place of aiokafka's slower way.

aiokafka checks a batch with a software CRC, and makes a second object of every record. That would
cost more than all the sketching.
"""

import struct
from collections.abc import Iterable, Iterator
from functools import cache, reduce
from itertools import chain, islice
from operator import iadd
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from aiokafka.consumer import fetcher
from aiokafka.record import default_records
from aiokafka.record.legacy_records import LegacyRecordBatch

from sketchpipe.app._intake.records import Record, Run, Undecoded
from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.app._state.ports import Source
from sketchpipe.app._worker import responses, unpacking

Slices = Iterator[tuple[Run, int]]

# Each key in a slice has a fixed cost, so large slices are cheaper. These bound their memory.
_SLICE_RECORDS = 40_000
_SLICE_BYTES = 8 * 2**20
# A record batch starts with its offset, length, leader epoch, format and checksum.
_BATCH_START = struct.Struct(">qiibI")
_LENGTH_END = 12
_MIN_BATCH_BYTES = 26
_FORMAT_AT, _CODEC_AT, _CODEC_MASK, _COUNT_AT, _RECORDS_AT = 16, 22, 7, 57, 61
# In formats 0 and 1 the codec comes earlier, and the key follows it, in format 1 after a time.
_OLD_CODEC_AT = 17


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
        # Pass an array: Python crashes if it collects a memoryview that is still exported.
        start, array = 0, np.frombuffer(self._data, np.uint8)
        while (end := self._batch_end(start)) is not None:
            data, batch = self._data[start:end], None
            if len(data) >= _MIN_BATCH_BYTES:
                *_, format, checksum = _BATCH_START.unpack_from(data)
                if format < 2:
                    legacy = LegacyRecordBatch(array[start:end], format)
                    batch = legacy if legacy.validate_crc() else None
                elif google_crc32c.value(array[start + _BATCH_START.size : end]) == checksum:
                    batch = default_records.DefaultRecordBatch(array[start:end])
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


def _read_leniently(data: Any) -> Iterator[Record]:
    """For a batch with a header name that is not UTF-8, which the broker lets through."""
    batch = iter(default_records._DefaultRecordBatchPy(data))
    batch._buffer = _Lenient(batch._buffer)
    return iter(batch.__next__, None)


def install() -> None:
    """For the whole process, as aiokafka offers no other way to choose it."""
    responses.install()
    fetcher.MemoryRecords = _Fetched


class _Piece(NamedTuple):
    """A record batch, or a part of one."""

    offset: int
    records: int
    size: int
    runs: Iterable[list[Record]]
    data: Any
    """The bytes of a whole batch in format 2, or None."""


class Taken(NamedTuple):
    slices: Slices
    epochs: tuple[int, int] | None
    """The leader epochs of the first and the last record batch, if they have any."""


def take(fetched: Any, source: Source, most_bytes: int) -> Taken:
    """Pass over a fetch response's record batches, keeping the committed ones for later."""
    # Its own unused generator refers back to it, which would keep the whole response in memory.
    fetched._records_iterator = None
    kept: list[Any] = []
    epochs, failure = [], None
    for batch, data in fetched._records.checked():
        if batch is None:
            failure = _bad_batch(source, fetched.next_fetch_offset, "fails its checksum")
            break
        if data[_FORMAT_AT] >= 2:
            epochs.append(_BATCH_START.unpack_from(data)[2])
        if batch.producer_id is not None:
            fetched._consume_aborted_up_to(batch.base_offset)
        if batch.is_control_batch:
            # Compaction may have emptied it.
            marker = next(iter(batch), None)
            if marker is not None and marker.key[2:4] == b"\0\0":  # An abort.
                fetched._aborted_producers.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in fetched._aborted_producers):
            kept.append((batch, data, fetched.next_fetch_offset))
        fetched.next_fetch_offset = max(fetched.next_fetch_offset, batch.next_offset)
    slices = _slices(kept, fetched.next_fetch_offset, source, most_bytes, failure)
    return Taken(slices, (epochs[0], epochs[-1]) if epochs and epochs[-1] >= 0 else None)


def _slices(
    batches: list[Any], end: int, source: Source, most_bytes: int, failure: Exception | None
) -> Slices:
    """Runs in the engine's thread, and unpacks a bounded number of records at a time."""
    pieces: list[_Piece] = []
    records = size = 0
    batches.reverse()
    while batches:
        batch, data, start = batches.pop()
        try:
            batch, data = _unpacked(batch, data, most_bytes)
        except (unpacking.TooLargeError, ValueError) as error:
            why = f"cannot be unpacked: {error}" if str(error) else _too_large(most_bytes)
            end, failure = start, _bad_batch(source, start, why)
            break
        for piece in _pieces(batch, data):
            if records >= _SLICE_RECORDS or size >= _SLICE_BYTES:
                yield _joined(pieces), piece.offset
                pieces, records, size = [], 0, 0
            pieces.append(piece)
            records, size = records + piece.records, size + piece.size
    yield _joined(pieces), end
    if failure:
        raise failure


def _pieces(batch: Any, data: Any) -> Iterator[_Piece]:
    records = int.from_bytes(data[_COUNT_AT:_RECORDS_AT], "big")
    if data[_FORMAT_AT] >= 2 and 0 < records <= _SLICE_RECORDS:
        yield _Piece(batch.base_offset, records, len(data), _runs(batch, data), data)
        return
    for run in _runs(batch, data):
        yield _Piece(run[0].offset, len(run), len(run) * len(run[-1].value or b""), [run], None)


def _joined(pieces: list[_Piece]) -> Run:
    @cache  # Several streams may read a slice.
    def decoded() -> list[Record]:
        return reduce(iadd, (run for piece in pieces for run in piece.runs), [])

    if not pieces or any(piece.data is None for piece in pieces):
        return decoded()
    return Undecoded([piece.data for piece in pieces], sum(p.records for p in pieces), decoded)


def _runs(batch: Any, data: Any) -> Iterator[list[Record]]:
    """A small batch may hold millions of records, and each takes far more room as an object."""
    # A batch may be asked for its iterator only once.
    records: Iterator[Record] = chain(batch)
    done = 0
    while True:
        try:
            run = list(islice(records, _SLICE_RECORDS))
        except UnicodeDecodeError:
            records = islice(_read_leniently(data), done, None)
            continue
        if run:
            yield run
        if len(run) < _SLICE_RECORDS:
            return
        done += len(run)


def _unpacked(batch: Any, data: memoryview, most_bytes: int) -> tuple[Any, Any]:
    if (format := data[_FORMAT_AT]) < 2:
        if codec := data[_OLD_CODEC_AT] & _CODEC_MASK:
            key_at = _OLD_CODEC_AT + 1 + 8 * format
            key_bytes = max(0, int.from_bytes(data[key_at : key_at + 4], "big", signed=True))
            # Only to measure it: aiokafka knows how the offsets inside are numbered.
            unpacking.unpack(codec, data[key_at + 8 + key_bytes :], most_bytes)
    elif codec := data[_CODEC_AT] & _CODEC_MASK:
        header = bytearray(data[:_RECORDS_AT])
        header[_CODEC_AT] &= ~_CODEC_MASK
        plain = b"".join([header, *unpacking.unpack(codec, data[_RECORDS_AT:], most_bytes)])
        return default_records.DefaultRecordBatch(plain), plain
    return batch, data


def _too_large(most_bytes: int) -> str:
    return f"unpacks to more than limits.batch_bytes ({most_bytes}): raise that setting to go on"


def _bad_batch(source: Source, offset: int, why: str) -> BlockedError:
    message = f"{source} is stopped: its record batch at offset {offset} {why}"
    return BlockedError(Cause.BAD_BATCH, message)
