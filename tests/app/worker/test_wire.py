import google_crc32c
import pytest
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from sketchpipe.app._worker import wire


def record_batch():
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 10**6)
    for offset, name in enumerate(["plain", "caf?", "plain"]):
        builder.append(offset, 0, b"key", b"value", [(name, b"1")])
    return bytes(builder.build())


def slices(data):
    return wire.take(PartitionRecords(None, wire._Fetched(data), [], 0, None, None, True, 1))


def test_a_header_name_that_is_not_utf8_stops_nothing():
    data = record_batch().replace(b"caf?", b"caf\xe9")
    checksum = google_crc32c.value(data[21:]).to_bytes(4, "big")
    ((records, end),) = slices(data[:17] + checksum + data[21:])
    assert [record.headers[0][0] for record in records] == ["plain", "caf\ufffd", "plain"]
    assert ([record.value for record in records], end) == ([b"value"] * 3, 3)


def test_a_batch_that_fails_its_checksum_is_not_passed():
    damaged = slices(record_batch().replace(b"value", b"VALUE", 1))
    assert next(damaged) == ([], 0)
    with pytest.raises(CorruptRecordException, match="offset 0"):
        next(damaged)


@pytest.mark.parametrize("cut", [1, 11, 12, 40])
def test_a_last_batch_that_is_cut_short_waits_for_the_next_fetch(cut):
    ((records, end),) = slices(memoryview(record_batch() + record_batch()[:cut]))
    assert (len(records), end) == (3, 3)
    assert not wire._Fetched(record_batch()[:cut]).has_next()


def test_a_batch_too_short_to_be_one_is_not_passed():
    with pytest.raises(CorruptRecordException, match="offset 3"):
        list(slices(record_batch() + bytes(12)))
