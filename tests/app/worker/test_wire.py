import gc
import tracemalloc
import weakref

import google_crc32c
import pytest
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder

from sketchpipe.app._intake.records import decoded
from sketchpipe.app._state.obstacles import BlockedError
from sketchpipe.app._state.ports import Source
from sketchpipe.app._worker import wire


def record_batch():
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 10**6)
    for offset, name in enumerate(["plain", "caf?", "plain"]):
        builder.append(offset, 0, b"key", b"value", [(name, b"1")])
    return bytes(builder.build())


def compressed(codec, values, first=0):
    builder = DefaultRecordBatchBuilder(2, codec, 0, -1, -1, -1, 10**9)
    for offset, value in enumerate(values):
        builder.append(offset, 0, None, value, [])
    return first.to_bytes(8, "big") + bytes(builder.build())[8:]


def slices(data, most_bytes=2**20):
    fetched = PartitionRecords(None, wire._Fetched(data), [], 0, None, None, True, 1)
    taken = wire.take(fetched, Source("t", 0), most_bytes)
    return ((decoded(run), end) for run, end in taken.slices)


def test_a_header_name_that_is_not_utf8_stops_nothing():
    data = record_batch().replace(b"caf?", b"caf\xe9")
    checksum = google_crc32c.value(data[21:]).to_bytes(4, "big")
    ((records, end),) = slices(data[:17] + checksum + data[21:])
    assert [record.headers[0][0] for record in records] == ["plain", "caf\ufffd", "plain"]
    assert ([record.value for record in records], end) == ([b"value"] * 3, 3)


def test_a_batch_that_fails_its_checksum_is_not_passed():
    damaged = slices(record_batch().replace(b"value", b"VALUE", 1))
    assert next(damaged) == ([], 0)
    with pytest.raises(BlockedError, match="offset 0"):
        next(damaged)


@pytest.mark.parametrize("cut", [1, 11, 12, 40])
def test_a_last_batch_that_is_cut_short_waits_for_the_next_fetch(cut):
    ((records, end),) = slices(memoryview(record_batch() + record_batch()[:cut]))
    assert (len(records), end) == (3, 3)
    assert not wire._Fetched(record_batch()[:cut]).has_next()


def test_a_batch_too_short_to_be_one_is_not_passed():
    with pytest.raises(BlockedError, match="offset 3"):
        list(slices(record_batch() + bytes(12)))


@pytest.mark.parametrize("codec", [1, 2, 3, 4], ids=["gzip", "snappy", "lz4", "zstd"])
def test_a_batch_that_unpacks_past_the_limit_stops_after_those_before_it(codec):
    found = slices(compressed(codec, [b"a" * 300_000] * 3) + compressed(codec, [bytes(2**25)], 3))
    tracemalloc.start()
    try:
        records, end = next(found)
        with pytest.raises(BlockedError, match=r"offset 3 unpacks to more than limits.batch_bytes"):
            next(found)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
    assert ([record.value for record in records], end) == ([b"a" * 300_000] * 3, 3)


def test_a_batch_of_very_many_records_comes_in_slices():
    found = list(slices(compressed(4, [b"1"] * 100_000)))
    assert [end for _, end in found] == [40_000, 80_000, 100_000]
    assert [record.offset for records, _ in found for record in records] == list(range(100_000))


@pytest.mark.parametrize("codec", [0, 1])
def test_an_old_message_format_is_read_and_limited_too(codec):
    builder = LegacyRecordBatchBuilder(1, codec, 10**6)
    builder.append(0, 0, b"key", b"old" * 1000)
    data = bytes(builder.build()) + compressed(0, [b"new"], 1)
    ((records, end),) = slices(data)
    assert ([record.value[:3] for record in records], end) == ([b"old", b"new"], 2)
    if codec:
        with pytest.raises(BlockedError, match="offset 0 unpacks"):
            list(slices(data, 2000))


def test_a_fetch_that_is_dropped_in_a_cycle_can_be_collected():
    cycle = [slices(record_batch())]
    cycle.append(cycle)
    gone = weakref.ref(cycle[0])
    del cycle
    gc.collect()
    assert gone() is None
