import msgpack
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.schemas.config import parse_config
from support.records import FakeRecord, encoded

EVENT = {
    "tenant": {"id": 7},
    "model": {"vector": [1, 2.5], "layers": [{"loss": 0.5}]},
    "http.url": "/home",
    "tags": ["a", "b"],
    "bytes": 300,
    "ok": True,
    "gone": None,
}


def read(stream, value=EVENT, headers=(), copies=1, **settings):
    config = parse_config({"streams": {stream: settings}})
    record = FakeRecord(0, b"kafka-key", encoded(value), headers)
    return Reader(config.streams[stream], config.limits).read([record] * copies)


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize(
    ("stream", "settings", "key", "payload"),
    [
        ("rows", {"row_field": "model.vector", "key_field": "tenant.id"}, "7", [[1, 2.5]]),
        ("rows", {"row_field": ["bytes", "model.layers.0.loss"]}, "kafka-key", [[300, 0.5]]),
        (
            "items",
            {"item_field": "http.url", "weight_field": "bytes"},
            "kafka-key",
            (["/home"], [300]),
        ),
        ("items", {"item_field": "tags", "key_field": "http.url"}, "/home", (["a", "b"], None)),
    ],
)
def test_fields_are_picked_by_dotted_path(format, stream, settings, key, payload):
    value = msgpack.packb(EVENT) if format == "msgpack" else EVENT
    (columns,) = read(stream, value, format=format, **settings).columns
    assert columns.keys == [key]
    assert (columns.values.tolist() if stream == "rows" else columns.values) == payload


@pytest.mark.parametrize(
    ("stream", "settings", "reason"),
    [
        (
            "rows",
            {"row_field": "model.vectr"},
            "row_field 'model.vectr' is missing: did you mean 'vector'",
        ),
        ("rows", {"row_field": "gone"}, "row_field 'gone' is null"),
        ("rows", {"row_field": ["bytes", "ok"]}, "row_field 'ok' is not a number"),
        ("rows", {"row_field": "tags"}, "expected a list of numbers"),
        (
            "rows",
            {"row_field": "model.vector", "key_field": "tenant"},
            "key_field 'tenant': expected text",
        ),
        ("items", {"item_field": "bytes.x"}, "item_field 'bytes.x' is missing"),
        ("items", {"item_field": "tags", "weight_field": "http.url"}, "is not a number: '/home'"),
    ],
)
def test_a_missing_or_wrong_field_is_named(stream, settings, reason):
    ((_, why),) = read(stream, **settings).rejected
    assert reason in why


@pytest.mark.parametrize("settings", [{"row_field": ["a"]}, {"window": 1, "time_field": "a"}])
def test_a_reason_names_an_odd_type_and_not_its_address_in_memory(settings):
    value = msgpack.packb({"a": msgpack.ExtType(5, b"x"), "row": [1]})
    ((_, why),) = read("rows", value, format="msgpack", **settings).rejected
    assert why.endswith(" Ext")


def test_the_clients_own_batches_pass_whatever_fields_are_set():
    headers = [("content-type", b"application/msgpack"), ("sketchpipe-packed", b"1")]
    (columns,) = read("items", msgpack.packb(["a"]), headers, item_field="url").columns
    assert columns.values == (["a"], None)


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize("fault", [b'"\xff"', b"1e999"])
def test_a_bad_value_matters_only_in_a_field_that_is_read(fault, copies):
    value = b'{"http": {"url": "/a", "agent": %s}}' % fault
    assert read("items", value, copies=copies, item_field="http.url").rejected == []
    assert len(read("items", value, copies=copies, item_field="http.agent").rejected) == copies


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize("inner", [b"1", b'"\xff"', b'"]]]\\"]"'])
def test_the_nesting_limit_holds_in_a_field_that_is_not_read(inner, copies):
    def nested(depth):
        return b'{"url": "/a", "x": [%s, %s]}' % (inner, b"[" * (depth - 2) + b"]" * (depth - 2))

    assert read("items", nested(32), copies=copies, item_field="url").rejected == []
    assert len(read("items", nested(33), copies=copies, item_field="url").rejected) == copies
