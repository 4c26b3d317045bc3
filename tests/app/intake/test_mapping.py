import msgpack
import pytest

from sketchpipe.app._intake.intake import Intake
from sketchpipe.app._intake.mapping import original
from sketchpipe.app._state.state import Head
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


def sort(stream, value=EVENT, headers=(), **settings):
    config = parse_config({"streams": {stream: settings}})
    record = FakeRecord(0, b"kafka-key", encoded(value), headers)
    intake = Intake(config.streams[stream], config.limits)
    return intake.sort([record], Head(offset=0, topic_id=None, settings={}), 0), record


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
    (piece,) = sort(stream, value, format=format, **settings)[0].pieces
    assert piece.shard == (key, None)
    assert (piece.payload.tolist() if stream == "rows" else piece.payload) == payload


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
        ("rows", {"row_field": "model.vector", "key_field": "tenant"}, "key_field: expected text"),
        ("items", {"item_field": "bytes.x"}, "item_field 'bytes.x' is missing"),
        ("items", {"item_field": "tags", "weight_field": "http.url"}, "is not a number: '/home'"),
    ],
)
def test_a_missing_or_wrong_field_is_named_and_the_original_record_is_kept(
    stream, settings, reason
):
    found, record = sort(stream, **settings)
    ((rejected, why),) = found.rejected
    assert reason in why
    assert original(rejected) is record


def test_the_clients_own_batches_pass_whatever_fields_are_set():
    headers = [("content-type", b"application/msgpack"), ("sketchpipe-packed", b"1")]
    (piece,) = sort("items", msgpack.packb(["a"]), headers, item_field="url")[0].pieces
    assert piece.payload == (["a"], None)
