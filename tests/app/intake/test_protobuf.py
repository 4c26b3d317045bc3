"""Protobuf from Confluent's serializer, through a stand-in for the registry, and bare."""

import contextlib
import random
import sys

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer
from google.protobuf import struct_pb2, timestamp_pb2, wrappers_pb2

from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._kafka.registry import open_registry
from sketchpipe.app._tools.survey.trial import BlockingSchemas
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError
from support.protobuf import classes, descriptor_set, map_entry, message, proto_file
from support.reading import assert_agree, by_record, read_one_by_one
from support.records import FakeRecord
from support.registry import StandInRegistry

try:
    from confluent_kafka.schema_registry.confluent.type import decimal_pb2
except ImportError:  # Older versions, which `make floors` installs, have only this name.
    from confluent_kafka.schema_registry.confluent.types import decimal_pb2

KNOWN = (timestamp_pb2, wrappers_pb2, struct_pb2, decimal_pb2)
COMMON = proto_file(
    "shop/common.proto",
    "shop",
    message("Http", url="string", status="int32", cached="bool"),
    Colour=["RED", "BLUE"],
)
ORDERS = proto_file(
    "shop/orders.proto",
    "shop",
    message("Key", id="int64"),
    message(
        "Order",
        map_entry("LabelsEntry", "string", "string"),
        message("Line", sku="string", n="optional uint64", of="repeated int32"),
        who="string",
        http=".shop.Http",
        at=".google.protobuf.Timestamp",
        nanos="int64",
        colour="enum .shop.Colour",
        lines="repeated .shop.Order.Line",
        labels="repeated .shop.Order.LabelsEntry",
        vector="repeated float",
        packed="bytes",
        tags="repeated string",
        heat=".google.protobuf.DoubleValue",
        price=".confluent.type.Decimal",
        extra=".google.protobuf.Struct",
    ),
    imports=["shop/common.proto", *(module.DESCRIPTOR.name for module in KNOWN)],
)
named = classes(COMMON, ORDERS, known=KNOWN)
Key, Order, Line = map(named, ("shop.Key", "shop.Order", "shop.Order.Line"))
AT_MS = 1_797_674_400_123
FIELDS = {
    "who": "eu",
    "http": {"url": "/a", "status": 500},
    "at": {"seconds": AT_MS // 1000, "nanos": 123_999_999},
    "nanos": AT_MS * 10**6 + 999_999,
    "colour": "BLUE",
    "lines": [{"sku": "boots", "n": 2, "of": [1]}, {"sku": "socks", "n": 5, "of": [2]}],
    "labels": {"a.b": "x"},
    "vector": [1, 2.5],
    "packed": b"\0\0\x80?",
    "tags": ["x", "y"],
    "heat": {"value": 21.5},
    "price": {"value": b"\x04\xe2", "scale": 2},
    "extra": {"k": [1, "v"]},
}
ITEMS = {"algorithm": "space-saving"}
TIMED = {"window": "1h", "time_field": "at"}
CASES = [
    (ITEMS | TIMED | {"item_field": "http.url", "key_field": "who"}, "eu", [("/a", 1)]),
    (ITEMS | TIMED | {"item_field": "colour", "time_field": "nanos"}, "default", [("BLUE", 1)]),
    (
        ITEMS
        | {"item_field": "lines[].sku", "weight_field": "lines[].n", "key_field": "extra.k.1"},
        "v",
        [("boots", 2), ("socks", 5)],
    ),
    (
        ITEMS | {"item_field": "lines[].sku", "where": {"lines[].n": {"min": 3}, "tags": "x"}},
        "default",
        [("socks", 1)],
    ),
    (
        ITEMS | {"item_field": "tags", "weight_field": "price", "key_field": "labels.a.b"},
        "x",
        [("x", 12.5), ("y", 12.5)],
    ),
    (
        ITEMS | {"item_field": ["http.cached", "lines.1.sku"], "where": {"http.status": 500}},
        "default",
        [("false/socks", 1)],
    ),
    ({"row_field": "vector"}, "default", [[1, 2.5]]),
    ({"row_field": "packed"}, "default", [[1]]),
    ({"row_field": ["heat", "http.status", "no"], "fill": 7}, "default", [[21.5, 500, 7]]),
]


@pytest.fixture(scope="module")
def registry():
    with contextlib.closing(StandInRegistry()) as server:
        yield server


def reader_for(settings, url=None):
    top = {"schema_registry_url": url} if url else {}
    config = parse_config(top | {"streams": {"s": {"format": "protobuf", **settings}}})
    return Reader(config.streams["s"], config.limits, BlockingSchemas(open_registry(config)))


def outcomes(reader, values, key=None, headers=()):
    run = [FakeRecord(n, key, value, headers) for n, value in enumerate(values)]
    found = by_record(reader.read(run))[0]
    return [found[n] if type(found[n]) is str else found[n][:3] for n in sorted(found)]


@pytest.fixture
def bare(tmp_path):
    (path := tmp_path / "shop.desc").write_bytes(descriptor_set(ORDERS, COMMON))
    return {"protobuf_descriptor": str(path), "protobuf_message": "shop.Order"}


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize(("settings", "key", "values"), CASES)
def test_fields_of_every_type_are_read(monkeypatch, registry, bare, settings, key, values, copies):
    framed = registry.serializer(Order, "PROTOBUF")(order := Order(**FIELDS))
    expected = [(key, AT_MS if "window" in settings else None, values)] * copies
    asked = read_one_by_one(monkeypatch)
    assert outcomes(reader_for(settings, registry.url), [framed] * copies) == expected
    for value in (order.SerializeToString(), framed):
        assert outcomes(reader_for(settings | bare), [value] * copies) == expected
    assert len(asked) == (3 if copies == 1 else 0)


def odd_order(rng):
    odd = {
        "who": [""],
        "http": [None, {}],
        "at": [None, {"seconds": -1}, {"seconds": 2**62}, {"seconds": 1, "nanos": -1}],
        "nanos": [0, -1, 2**63 - 1],
        "colour": ["RED", 9],
        "lines": [[], [{}], [{"sku": "a", "n": 2**64 - 1}, {"n": 0}]],
        "labels": [{}, {"a": "y", "a.b": "x"}],
        "vector": [[], [float("nan"), 1], [1]],
        "packed": [b"", b"abc"],
        "tags": [[]],
        "heat": [None, {"value": float("inf")}],
        "price": [None, {"value": b"\xff"}, {"scale": 5000}],
        "extra": [None, {"k": {"1": True}}, {"k": [1, None]}],
    }
    return Order(**{n: rng.choice(odd[n]) if rng.random() < 0.2 else FIELDS[n] for n in FIELDS})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", range(len(CASES)))
def test_the_readers_agree_on_odd_and_damaged_messages(monkeypatch, registry, bare, case):
    rng, settings = random.Random(case), CASES[case][0]
    write, other = (registry.serializer(kind, "PROTOBUF") for kind in (Order, Line))

    def record(number, encode):
        value = encode(odd_order(rng)) if rng.random() < 0.9 else other(Line(sku="x"))
        if rng.random() < 0.2:  # Not in the schema's id, which the registry would be asked for.
            at = rng.randrange(5, len(value) + 1)
            value = value[:at] + rng.randbytes(rng.randrange(3)) + value[at + rng.randrange(2) :]
        return FakeRecord(number, None, value)

    framed = [record(n, write) for n in range(200)]
    assert_agree(monkeypatch, reader_for(settings, registry.url), [framed])
    plain = [record(n, Order.SerializeToString) for n in range(200)]
    assert_agree(monkeypatch, reader_for(settings | bare), [plain])


@pytest.mark.parametrize("copies", [1, 20])
def test_message_indexes_choose_among_a_files_messages(registry, copies):
    messages = [Key(id=7), Line(sku="boots"), Order(who="eu")]
    values = [registry.serializer(type(each), "PROTOBUF")(each) for each in messages]
    # One schema's id for all three, as when a topic holds several types of one file.
    values = [values[0][:5] + value[5:] for value in values] * copies
    for field, place, item in (("id", 0, "7"), ("sku", 1, "boots"), ("who", 2, "eu")):
        found = outcomes(reader_for(ITEMS | {"item_field": field}, registry.url), values)
        assert [type(each) is tuple for each in found] == [n == place for n in range(3)] * copies
        assert found[place][2] == [(item, 1)]


@pytest.mark.parametrize("copies", [1, 20])
def test_the_id_and_indexes_may_be_in_a_header_and_the_key_may_be_a_message(registry, copies):
    in_header = {"schema.id.serializer": header_schema_id_serializer}
    headers = [("content-type", b"application/x-protobuf")]
    value = registry.serializer(Line, "PROTOBUF", **in_header)(Line(sku="boots"), headers)
    key = registry.serializer(Key, "PROTOBUF", field="key")(Key(id=7))
    reader = reader_for(ITEMS | {"item_field": "sku", "key_format": "registry"}, registry.url)
    assert (
        outcomes(reader, [value] * copies, key, headers) == [("7", None, [("boots", 1)])] * copies
    )


def test_a_zero_that_the_writer_left_out_counts_and_an_unset_message_is_null(bare):
    value = Order(http={}).SerializeToString()
    assert outcomes(reader_for({"row_field": ["http.status"]} | bare), [value, b"", b"\xff"]) == [
        ("default", None, [[0]]),
        "row_field 'http.status' is null: fill would give it a value",
        "not valid Protobuf of shop.Order",
    ]
    (reason,) = outcomes(reader_for({"row_field": ["http.statsu"]} | bare), [value])
    assert "did you mean 'status'" in reason


def test_a_registry_that_gives_only_source_is_named_with_the_way_out(registry, monkeypatch):
    value = registry.serializer(Key, "PROTOBUF")(Key(id=7))
    monkeypatch.setattr(registry, "compiles", False)
    (reason,) = outcomes(reader_for(ITEMS | {"item_field": "id"}, registry.url), [value])
    assert "set protobuf_descriptor and protobuf_message" in reason


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        (None, "shop.Order", "cannot read protobuf_descriptor"),
        (b'syntax = "proto3";\nmessage Order {}', "Order", "protoc --include_imports"),
        (b"", "Order", "it is empty"),
        (descriptor_set(ORDERS), "shop.Order", "protoc --include_imports"),
        (descriptor_set(COMMON, ORDERS), "Order", "did you mean 'shop.Order'"),
    ],
    ids=range(5),
)
def test_a_descriptor_set_that_will_not_do_stops_the_start(tmp_path, content, name, words):
    path = tmp_path / "shop.desc"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(ConfigError, match=words):
        reader_for({"protobuf_descriptor": str(path), "protobuf_message": name})


def test_a_missing_extra_is_one_line(bare, monkeypatch):
    monkeypatch.setitem(sys.modules, "google.protobuf.descriptor_pool", None)
    with pytest.raises(ConfigError, match=r"pip install 'sketchpipe\[protobuf\]'"):
        reader_for(bare)
