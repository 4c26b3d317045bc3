"""A table holds the records that aiokafka finds in the same bytes."""

import random
import tracemalloc

import numpy as np
import pytest
from aiokafka.record.default_records import DefaultRecordBatch

from sketchpipe.app._intake.table import Table
from support.records import FakeRecord, record_batch


def fields(records):
    return [(r.offset, r.timestamp, r.key, r.value, list(r.headers)) for r in records]


def assert_same(table, batches):
    expected = fields(record for batch in batches for record in DefaultRecordBatch(batch))
    assert fields(table.at(np.arange(len(table)))) == fields(table) == expected
    assert fields(table[3:-1]) == expected[3:-1]
    places = np.arange(1, len(table), 2)
    assert list(table.keys(places)) == [key for _, _, key, _, _ in expected[1::2]]
    assert list(table.values(places)) == [value for _, _, _, value, _ in expected[1::2]]


def batches_of(rng, key, value):
    records, offset = [], rng.randrange(2**40)
    for _ in range(600):
        offset += rng.choice([1, 1, 1, 70])  # Compaction leaves gaps.
        time_ms = 1_797_674_400_000 + rng.choice([0, 0, 3, -200, 10**6])
        records.append(FakeRecord(offset, key(), value(), (), time_ms))
    return [record_batch(records[a:b]) for a, b in ((0, 1), (1, 400), (400, 600))]


@pytest.mark.parametrize("seed", range(10))
def test_records_of_any_size_are_found_whatever_their_keys(seed):
    rng = random.Random(seed)
    batches = batches_of(
        rng,
        lambda: rng.choice([None, b"", b"key", rng.randrange(2**20).to_bytes(8)]),
        lambda: rng.choice([None, b"", b"x" * rng.randrange(300), b"y" * 9000]),
    )
    assert_same(Table.of(batches), batches)


@pytest.mark.parametrize("longest", [20, 300, 8000])
def test_binary_values_are_found_however_many_zeros_they_hold(longest):
    rng = random.Random(longest)
    keys = [None, b"", b"\0", b"a", b"a\0", b"a" * 30, b"a" * 31, b"a" * 40, b"a" * 39 + b"\0"]
    batches = batches_of(rng, lambda: rng.choice(keys), lambda: bytes(rng.randrange(longest)))
    assert_same(Table.of(batches, binary=True), batches)


def test_there_is_no_table_of_binary_values_if_one_is_very_long():
    for size in (8192, 8200, 16_384, 70_000):
        records = [FakeRecord(n, None, bytes(size if n == 1 else 9)) for n in range(3)]
        assert Table.of([record_batch(records)], binary=True) is None


def test_values_that_hold_records_are_not_taken_for_them():
    rng = random.Random(0)
    inner = [record_batch([FakeRecord(n, None, b"in") for n in range(k)])[61:] for k in (1, 3, 30)]
    short = batches_of(rng, lambda: None, lambda: b"\0" + rng.choice(inner[:2])[:-1])
    assert_same(Table.of(short), short)
    assert Table.of(batches_of(rng, lambda: None, lambda: b"\0" + inner[2][:-1])) is None


def test_the_brokers_time_replaces_the_producers():
    batches = batches_of(random.Random(0), lambda: None, lambda: b"x")
    batches[1] = batches[1][:22] + b"\x08" + batches[1][23:]
    table = Table.of(batches)
    assert len(set(table[1:400].timestamps)) == 1
    assert_same(table, batches)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("value", [b"1", b"", b"\0", None])
def test_there_is_no_table_if_a_record_has_a_header(place, value, binary):
    records = [FakeRecord(n, None, b"x", [("h", value)] * (n == place)) for n in range(3)]
    assert Table.of([record_batch(records)], binary) is None


def test_there_is_no_table_if_a_batch_has_another_number_of_records_than_it_says():
    batch = record_batch([FakeRecord(n, None, b"x") for n in range(3)])
    fewer, more = (batch[:60] + bytes([count]) + batch[61:] for count in (2, 4))
    for batches in ([fewer, more], [fewer], [more]):
        assert Table.of(batches) is Table.of(batches, binary=True) is None


def test_values_full_of_zeros_are_given_up_before_they_take_memory():
    batch = record_batch([FakeRecord(n, None, "x".encode("utf-16-le") * 50_000) for n in range(40)])
    tracemalloc.start()
    try:
        assert Table.of([batch]) is None
        assert tracemalloc.get_traced_memory()[1] < 2 * len(batch)
    finally:
        tracemalloc.stop()
