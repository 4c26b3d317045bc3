import logging

import msgpack
import numpy as np
import pytest

from sketchpipe.app._intake.advice import apparent_format
from support.records import FakeRecord, npy
from support.simulation.bench import Bench

TIMED = {"window": "1h", "time_field": "at"}
ROW = np.random.default_rng(0).normal(size=16)


def warning(bench):
    return bench.store.statuses[bench.partition].rejecting


def logged(caplog):
    return [record.message for record in caplog.records if record.module == "rejections"]


def test_the_log_says_so_once_and_the_warning_clears(caplog):
    caplog.set_level(logging.INFO, "sketchpipe")
    bench = Bench(item_field="url")
    for _ in range(3):
        bench.send("k", b"junk", *[{"uri": "/a"}] * 30, {"url": "/a"}).work()
        assert "item_field 'url' is missing: did you mean 'uri'?" in warning(bench)
    assert logged(caplog) == [warning(bench)]
    bench.send("k", *[{"url": "/a"}] * 20).work()
    assert warning(bench) is None
    assert logged(caplog)[-1] == "most records of stream items are counted again"


@pytest.mark.parametrize(("bad", "good"), [(5, 0), (80, 20)])
def test_a_few_records_or_a_mere_majority_raise_no_warning(bad, good):
    bench = Bench().send("k", *[b"junk"] * bad, *["a"] * good).work()
    assert (len(bench.kafka.dead_letters), warning(bench)) == (bad, None)


@pytest.mark.parametrize(
    ("stream", "settings", "value", "advice"),
    [
        ("items", {}, b"unquoted words", 'format = "text"'),
        ("items", {}, {"url": "/a"}, "item_field"),
        ("items", {}, b'\0\0\0\0\x01{"a": 1}', 'format = "json-schema", with schema_registry_url'),
        ("items", {}, b"\0\0\0\0\x01\x04/a", 'format = "avro", with schema_registry_url'),
        ("rows", {}, b"1,2", 'format = "text"'),
        ("rows", {}, msgpack.packb([1.5, 2]), 'format = "msgpack"'),
        ("rows", {}, ROW.astype("<f4").tobytes(), 'format = "float32"'),
        ("rows", {}, ROW.tobytes(), 'format = "float64"'),
        ("rows", {}, npy(ROW), 'format = "npy"'),
        ("rows", {}, {"vector": [1, 2]}, "row_field"),
        ("rows", {"dim": 3}, [1, 2], "dim"),
        ("rows", {"dim": 3, "row_field": "v"}, {"v": [1, 2]}, "dim"),
        ("rows", {"row_field": ["a"]}, {"a": None}, "fill"),
        ("items", {"item_field": "after.sku"}, {"after": None}, "where"),
        ("items", TIMED, {"item": "a", "at": "19.12.2026"}, "time_format"),
        ("items", TIMED, {"item": "a", "at": 20261219100000}, "time_format"),
    ],
    ids=range(16),
)
def test_the_likely_setting_is_named(stream, settings, value, advice):
    bench = Bench(stream, **settings).send("k", *[value] * 20).work()
    assert f"Likely setting: {advice}" in warning(bench)


def test_a_schemas_id_in_a_header_suggests_avro_and_a_leading_zero_alone_does_not():
    headers = [("__value_schema_id", b"\0\0\0\0\1")]
    assert apparent_format(FakeRecord(0, None, b"\x04/a", headers)) == "avro"
    assert apparent_format(FakeRecord(0, None, np.arange(1, 9, dtype="<f4").tobytes())) == "float32"
