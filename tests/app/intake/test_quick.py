"""The quick readers give what the general reader gives, and take the ordinary spellings."""

import base64
import copy
import io
import json
import random
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import fastavro
import msgspec
import numpy as np
import pytest

from sketchpipe.app._intake import vectors
from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._intake.records import PendingError, Schema
from sketchpipe.app._intake.times import times_of
from sketchpipe.schemas._text import epoch_ms
from sketchpipe.schemas.config import parse_config
from support.reading import assert_agree, read_one_by_one
from support.records import FakeRecord, npy
from support.registry import avro_record

pytestmark = pytest.mark.filterwarnings("error")

LIMITS = {"dim": 50, "key_length": 40, "item_length": 40, "nesting": 5, "record_bytes": 3000}
ITEMS = {"algorithm": "space-saving"}
TIMED = {"window": "1m", "time_field": "at"}
LONG = [n / 7 for n in range(40)]
AT = "2026-02-28T10:00:59.123Z"
BASE64 = base64.b64encode(np.array([1, 2.5], "<f4")).decode()
CONNECT_SCHEMA = {
    "fields": [
        {"field": "w", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": 2}},
        {"field": "t", "name": "io.debezium.time.Date"},
    ]
}

DOCUMENTS = [
    (
        ITEMS | TIMED | {"key_field": "who", "item_field": "a.b"},
        {"at": AT, "who": "é", "a": {"b": "/x", "c": 1.5}, "z": ["s", {"y": None}]},
    ),
    (ITEMS | TIMED | {"key_field": "a.b", "item_field": "n"}, {"at": 1e9, "a.b": 7, "n": -3}),
    (
        ITEMS | TIMED | {"item_field": "a.b.c", "weight_field": "w"},
        {"at": 1797674400123, "a": {"b.c": ["x", "y"]}, "w": 2},
    ),
    (ITEMS | {"item_field": "a.1.b", "key_field": "a.0"}, {"a": ["k", {"b": [1, 2]}, 3]}),
    (ITEMS | {"weight_field": "n", "key_field": "n"}, {"item": "x", "n": 4}),
    (ITEMS | {"item_field": "a", "window": "1m"}, {"a": {"item": "x", "weight": 2, "z": "s"}}),
    (ITEMS | {"key_field": "k"}, {"items": ["x", "y"], "weights": [1, 0.5], "k": "s"}),
    (ITEMS, "x"),
    (ITEMS, 7),
    (ITEMS, ["x", "y"]),
    (ITEMS, {"item": "x", "weight": 2, "z": ["s"]}),
    ({"row_field": ["a", "b", "c"], "key_field": "k"}, {"a": 1, "b": 2.5, "c": -1, "k": "s"}),
    ({"row_field": ["a.b", "c", "a.d.0"]}, {"a": {"b": 1, "d": [2, 3]}, "c": 0.1}),
    ({"row_field": ["a.b", "a.c"]}, {"a": {"b": 1, "c": 2}}),
    ({"row_field": ["a"]}, {"a": 1}),
    (
        TIMED | {"row_field": "a.v", "key_field": "k"},
        {"k": "s", "a": {"v": LONG}, "at": "2026-02-28 10:00:59+05:30", "z": []},
    ),
    ({"row_field": "v"}, {"old": {"v": LONG[::-1]}, "v": LONG}),
    ({"row_field": "v", "dim": 2}, {"v": [1, 2.5]}),
    ({"row_field": "v"}, {"v": [[1, 2.5], [3, 4]]}),
    ({}, LONG),
    ({}, [1, 2.5]),
    ({}, [[1, 2.5], [3, 4]]),
    ({}, {"row": LONG, "z": "s"}),
    ({}, {"indices": [2, 0], "values": [1.5, 2], "dim": 4}),
    ({"dim": 4, "row_field": "a"}, {"a": {"indices": [2, 0], "values": [1.5, 2]}}),
    (
        ITEMS | {"item_field": "a.b", "key_field": ["k", "n"], "where": {"a.c": {"min": 1}}},
        {"a": {"b": "/x", "c": 1.5}, "k": "a/%", "n": 7},
    ),
    (
        ITEMS | {"item_field": "v", "where": {"b": False, "a.b": {"not": [1, "7"]}, "c": [0, 2]}},
        {"v": "x", "b": False, "c": 2},
    ),
    (
        ITEMS | {"item_field": "c", "where": {"c": {"prefix": "x"}, "a.b": {"exists": False}}},
        {"a": None, "c": "xy"},
    ),
    (ITEMS | {"item_field": "c", "where": {"a[].b": "x"}}, {"a": [{}, {"b": ["x"]}], "c": 4.5}),
    (ITEMS | {"item_field": "b", "where": {"a": {"prefix": "x"}}}, {"a": "x", "b": [True, 5.0]}),
    (
        ITEMS | {"item_field": ["k", "a[].b"], "weight_field": "a[].c", "where": {"a[].v": 1}},
        {
            "k": "/",
            "a": [{"b": "x", "c": 2, "v": 1}, {"b": "y", "c": 3}, {"b": "z", "c": 1, "v": 1}],
        },
    ),
    (
        ITEMS | {"item_field": "[].a[].b", "weight_field": "[].a[].c", "fill": 1},
        [{"a": [{"b": 1, "c": 2}, {"b": 2, "c": None}]}, {"a": []}, {"a": [{"b": 3}]}],
    ),
    (ITEMS | {"item_field": "a", "where": {"a": {"prefix": "x"}}}, {"a": ["xy", "z"]}),
    (ITEMS | {"item_field": "a[]", "weight_field": "c"}, {"a": ["x", "y"], "c": "100"}),
    ({"row_field": ["a", "b.c", "c"], "fill": {"b.c": 9}}, {"a": 1, "b": {"c": None}, "c": 2}),
    ({"row_field": ["a", "b.c", "c"], "fill": 0}, {"a": "1e3", "b": None, "c": ""}),
    ({"row_field": ["a", "b"], "fill": -1}, {"a": 1}),
    ({"row_field": ["a[].b", "c"]}, {"a": [{"b": 1}, {"b": 2.5}], "c": 3}),
    ({"row_field": "a[].b"}, {"a": [{"b": 1}, {"b": 2.5}]}),
    ({"row_field": "a[].v"}, {"a": [{"v": LONG}]}),
    ({"row_field": "a[].v", "where": {"a[].b": 1}}, {"a": [{"v": LONG, "b": 1}, {"v": LONG}]}),
    ({"row_field": "a[].v"}, {"a": [{"v": BASE64}, {"v": BASE64}]}),
    ({"row_field": "v", "fill": 0}, {"v": ["1", None, 2]}),
    ({"row_field": "v"}, {"v": "[1, 2.5]"}),
    ({"row_field": "v", "key_format": "json"}, {"v": BASE64}),
    ({}, BASE64),
    (ITEMS | TIMED | {"item_field": "a"}, {"a": True, "at": 1797674400123999999}),
    (ITEMS | TIMED | {"item_field": "a", "time_format": "days"}, {"a": "x", "at": 20806}),
    (ITEMS | TIMED | {"item_field": "a", "time_format": "us"}, {"a": "x", "at": 1.7e15}),
    (ITEMS | TIMED | {"item_field": "at", "time_format": "%Y%m%d"}, {"at": 20261219}),
    (
        ITEMS | TIMED | {f"{n}_field": f"payload.{n[0]}" for n in ("item", "weight", "time")},
        {"schema": CONNECT_SCHEMA, "payload": {"i": "x", "w": "BOI=", "t": 20806}},
    ),
]
ODD_VALUES = [
    *(None, True, 0, 1, 2, -1, 5.0, -0.0004, 2**53 + 1, 2**63, 2**64 - 1, 1e19, 1e100, 1e101),
    *(float("nan"), "", "7", "default", "é" * 40, "x" * 41, '[{"\\', "a\n", "x" * 3000),
    *("2026-02-29T10:00:59.123Z", "2026-02-28t10:00:59.123z", "1797674400", "20260131"),
    *(False, 1.0, 1e21, 10**21 / 7, "x", "1", "1_0", "nan", " 2 ", BASE64, "[1,2]", b"1234"),
    *(b"\xff", datetime(2026, 1, 1, tzinfo=UTC), [], {}, [1], ["x"], [[1]], [1, True], [[]]),
    *([[[[1]]]], [[[[[1]]]]], [{}] * 9, [*LONG[1:], [1]], LONG * 2, {"b": "y"}, {"0": 1, "1": 2}),
]
ODD_NAMES = [
    *("a", "b", "c", "v", "a.b", "b.c", "a.b.c", "a.v", "a.0", "0", "z", "at"),
    *("item", "weight", "items", "weights", "row", "indices", "values", "dim"),
]
ODD_JSON = [
    b"1e999",
    b'"\xff"',
    b'"\\ud800"',
    b"9" * 30,
    b"[ 7310582946017354289]",
    b"-0",
    b'"\\u0061"',
    *(b"NaN", b"NaN", b"[NaN]", b"-Infinity", b"-NaN", b'"\\" NaN,"'),
]
ODD_KEYS = [None, b"", b"default", b"\xff", b"0xff", b'{"id": 1}', b"k" * 41, "é".encode() * 40]
ODD_HEADERS = [
    *([("Content-Type", name)] for name in (b"json", b"msgpack", b"text", b"image/png", None)),
    [("sketchpipe-packed", b"1")],
    [("trace", b"1"), ("content-type", b"application/avro")],
    [("__value_schema_id", b"\0\0\0\0\1")],
    [("__key_schema_id", b"\0\0\0\0\3")],
]


def array(items):
    return {"type": "array", "items": items}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


EVENT = avro_record(
    "Event",
    who=["null", "string", "long"],
    http=avro_record("Http", url="string", ok="boolean", status="int", raw="bytes"),
    at="string",
    micros=logical("long", "timestamp-micros"),
    day=logical("int", "date"),
    seconds="double",
    price=logical("bytes", "decimal", precision=9, scale=2),
    id=logical("fixed", "uuid", name="Id", size=16),
    colour={"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]},
    tags=array("string"),
    floats=array("float"),
    nullable=array(["null", "double"]),
    labels={"type": "map", "values": ["null", "string"]},
    lines=array(["null", avro_record("Line", sku="string", n=["null", "int"], of=array("int"))]),
    debezium={"type": "int", "connect.name": "io.debezium.time.Date"},
    next=["null", "Event"],
)
EVENT["fields"][0]["aliases"] = ["tenant"]
PARSED = fastavro.parse_schema(EVENT)
AVRO_SETTINGS = [
    ITEMS | TIMED | {"key_field": "tenant", "item_field": "http.url"},
    ITEMS | TIMED | {"item_field": "tags", "weight_field": "price", "time_field": "micros"},
    ITEMS | TIMED | {"item_field": "colour", "key_field": "id", "time_field": "day"},
    ITEMS | {"item_field": "labels.a.b", "key_field": "http.status"},
    ITEMS | {"item_field": "tags.0", "key_format": "registry"},
    TIMED | {"row_field": "floats", "time_field": "seconds"},
    {"row_field": "nullable"},
    {"row_field": ["seconds", "http.status", "price", "floats.1"]},
    ITEMS
    | TIMED
    | {"item_field": "http.ok", "key_field": ["who", "day"], "time_field": "debezium"},
    ITEMS | {"item_field": ["colour", "price"], "where": {"who": {"not": 7}, "http.ok": True}},
    ITEMS | {"item_field": "who", "where": {"next.who": {"exists": False}, "no": {"not": 1}}},
    ITEMS | {"item_field": "lines[].sku", "weight_field": "lines[].n", "fill": 1},
    ITEMS | {"item_field": "lines[].of[]", "where": {"tags[]": "x", "seconds": {"min": 0}}},
    {"row_field": ["lines[].n", "seconds"], "where": {"lines[].sku": {"prefix": "a"}}},
    {"row_field": ["nullable.0", "seconds", "no"], "fill": 0},
]


class Registry:
    def find(self, schema_id):
        if schema_id in (7777, 7878):
            raise PendingError(schema_id)
        known = {1: ("AVRO", json.dumps(EVENT)), 2: ("JSON", "{}"), 3: ("AVRO", '"string"')}
        return Schema(*known[schema_id]) if schema_id in known else None


def frame(schema_id):
    return b"\0" + schema_id.to_bytes(4)


def event(rng, odd, depth=0):
    def one(usual, *others):
        return rng.choice(others) if odd and rng.random() < 0.2 else usual

    line = {"sku": "a", "n": 2, "of": [1, 2]}
    return {
        "who": one(rng.choice(["a", "é"]), None, 7, -(2**63), "", "x" * 70),
        "http": {"url": one("/a", "\0", "☃" * 40), "ok": True, "status": 200, "raw": b"\xff"},
        "at": one(AT, "soon", "2026-02-28"),
        "micros": one(1797674400123456 + rng.randrange(10**9), -1, 2**63 - 1),
        "day": one(date(2026, 1, 2), -1, 2**31 - 1),
        "seconds": one(1.7e9 + rng.random(), float("nan"), -5.0, 1e200),
        "price": one(Decimal("12.50"), Decimal(-1)),
        "id": UUID(int=rng.randrange(3)).bytes,
        "colour": rng.choice(["RED", "BLUE"]),
        "tags": one(["x", "yy", "z"][: rng.randint(1, 3)], [], ["x"] * 30, ["x" * 41]),
        "floats": one([rng.random(), 2], [], [1], [float("inf"), 1]),
        "nullable": one([rng.random(), 2], [None, 1], [], [1] * 12),
        "labels": one({"z": None, "a.b": "x"}, {}, {"a": None, "a.b": "x"}, {"a.b": None}),
        "lines": one(
            [line, line | {"sku": "b", "n": 3}],
            *([], [None, line], [line | {"n": None, "of": []}, line], [line | {"sku": "b"}]),
        ),
        "debezium": one(20806, -1, 2**31 - 1),
        "next": event(rng, odd, depth + 1) if odd and rng.random() < 0.4 and depth < 5 else None,
    }


def avro(document):
    fastavro.schemaless_writer(out := io.BytesIO(), PARSED, document)
    return frame(1) + out.getvalue()


def respelled(rng, node):
    """With one member replaced, added or removed, at any depth."""
    node = copy.copy(node)
    if not node or type(node) not in (dict, list) or rng.random() < 0.05:
        return rng.choice(ODD_VALUES)
    place = rng.choice(list(node)) if type(node) is dict else rng.randrange(len(node))
    if (draw := rng.random()) < 0.6:
        node[place] = respelled(rng, node[place])
    elif draw < 0.9 and type(node) is dict:
        node[rng.choice(ODD_NAMES)] = rng.choice([node[place], rng.choice(ODD_VALUES)])
    else:
        del node[place]
    return node


def damaged(rng, value):
    at = rng.randrange(len(value) + 1)
    return value[:at] + rng.randbytes(rng.choice([0, 1, 1, 9])) + value[at + rng.randrange(3) :]


def odd_json(rng, value):
    """With a member that no encoder writes: a second of its name, or a value that is not valid."""
    member = b'"%s":%s' % (rng.choice(ODD_NAMES).encode(), rng.choice(ODD_JSON))
    if rng.random() < 0.5:
        return value.replace(b"{", b"{" + member + b",", rng.randint(1, 2))
    return value.replace(b"}", b"," + member + b"}", rng.randint(1, 2))


def encode(format, document):
    if format == "msgpack":
        return msgspec.msgpack.encode(document)
    return (frame(2) if format == "json-schema" else b"") + msgspec.json.encode(document)


def run_of(rng, values, keys=(b"a", b"b")):
    """Now and then with damage, a tombstone, or an odd key, header or timestamp."""
    headers = rng.choice(ODD_HEADERS)

    def one(usual, share, *others):
        return rng.choice(others) if rng.random() < share else usual

    return [
        FakeRecord(
            100 + number,
            one(rng.choice(keys), 0.05, *ODD_KEYS),
            one(value, 0.15, None, *[damaged(rng, value)] * 9),
            one([], 0.15, headers),
            one(number, 0.05, None, -1),
        )
        for number, value in enumerate(values)
    ]


def document_run(rng, format, document):
    # Spellings that recur get a quick reader of their own.
    usual = [document, document, respelled(rng, document), respelled(rng, document)]
    values = []
    for spelled in rng.choices(usual, k=100):
        value = encode(format, respelled(rng, spelled) if rng.random() < 0.3 else spelled)
        values.append(odd_json(rng, value) if rng.random() < 0.15 else value)
    return run_of(rng, values, (b"1", b'"b"'))


def avro_run(rng, settings):
    keys = [frame(3) + b"\x02a", b"\x02b"] if "key_format" in settings else [b"a", b"b"]
    return run_of(rng, [avro(event(rng, rng.random() < 0.4)) for _ in range(200)], keys)


def plain_run(rng, format):
    def value():
        row = [rng.random(), rng.choice([1, 1, 1, 1, 3e38, float("nan")]), 3][: rng.randint(2, 3)]
        if format == "text":
            return ",".join(map(str, row)).encode() + rng.choice([b"", b"\r"])
        if format != "npy":
            return np.array(row, format).tobytes()
        matrix = rng.choice([row, [row, row[::-1]]])
        with np.errstate(all="ignore"):
            return npy(np.array(matrix).astype(rng.choice(dtypes), order=rng.choice("CF")))

    dtypes = rng.sample(["<f4", ">f4", "<f8", "<f2", "<i8", "u1", "?"], 2)
    return run_of(rng, [value() for _ in range(300)])


def reader_for(settings):
    config = parse_config({"streams": {"s": settings}, "limits": LIMITS})
    return Reader(config.streams["s"], config.limits, Registry())


def assert_readers_agree(monkeypatch, settings, runs):
    assert_agree(monkeypatch, reader_for(settings), runs)


@pytest.mark.parametrize("format", ["json", "msgpack", "json-schema"])
@pytest.mark.parametrize("case", range(len(DOCUMENTS)))
def test_the_readers_agree_on_odd_and_damaged_documents(monkeypatch, format, case):
    (settings, document), rng = DOCUMENTS[case], random.Random(case)
    runs = [document_run(rng, format, document) for _ in range(4)]
    assert_readers_agree(monkeypatch, settings | {"format": format}, runs)


@pytest.mark.parametrize("case", range(len(AVRO_SETTINGS)))
def test_the_readers_agree_on_odd_and_damaged_avro(monkeypatch, case):
    settings, rng = AVRO_SETTINGS[case] | {"format": "avro"}, random.Random(case)
    assert_readers_agree(monkeypatch, settings, [avro_run(rng, settings) for _ in range(3)])


@pytest.mark.parametrize("format", ["float32", "float64", "npy", "text"])
def test_the_readers_agree_on_formats_without_fields(monkeypatch, format):
    rng = random.Random(0)
    runs = [plain_run(rng, format) for _ in range(3)]
    assert_readers_agree(monkeypatch, {"format": format, "window": "1m"}, runs)
    assert_readers_agree(monkeypatch, ITEMS | {"format": "text"}, runs[:1])


def test_long_rows_are_read_without_simdjson_too(monkeypatch):
    monkeypatch.setattr(vectors, "AVAILABLE", False)
    monkeypatch.delattr(vectors, "simdjson", raising=False)
    run = document_run(random.Random(0), "json", {"nowhere else": LONG})
    assert_readers_agree(monkeypatch, {"row_field": "nowhere else"}, [run])


@pytest.mark.parametrize(
    "pattern",
    [
        AT,
        "2024-02-29 23:59:59",
        "1970-01-01T01:00:00+01:00",
        "2399-12-31T10:00:00,123456789-0330",
        "2026-10-31T19:09:09.5+02",
        "2026-12-19 10:00:00 UTC",
        "2026-12-19T11:00:00+01:00[Europe/Paris]",
    ],
)
def test_a_column_of_times_is_read_as_each_time_is(pattern, monkeypatch):
    def one(text):
        try:
            return epoch_ms(text)
        except ValueError:
            return -1

    texts = [pattern] + [
        pattern[:at] + other + pattern[at + 1 :]
        for at in range(len(pattern))
        for other in [*"0123456789:+-. Zé", ""]
    ]
    assert times_of("text", texts).clip(min=-1).tolist() == list(map(one, texts))
    # And not one by one.
    monkeypatch.setattr("sketchpipe.app._intake.times.epoch_ms", None)
    assert times_of("text", [pattern] * 60).tolist() == [epoch_ms(pattern)] * 60


def left_to_the_general_reader(monkeypatch, settings, values, key=b"7"):
    asked = read_one_by_one(monkeypatch)
    run = [FakeRecord(n, key, value, [("trace", b"%d" % n)]) for n, value in enumerate(values)]
    assert len(reader_for(settings).read(run).columns) == 1
    return asked


@pytest.mark.parametrize("format", ["json", "msgpack", "json-schema"])
@pytest.mark.parametrize("case", range(len(DOCUMENTS)))
def test_only_the_bad_documents_of_a_run_are_read_one_by_one(monkeypatch, format, case):
    settings, document = DOCUMENTS[case]
    values = [encode(format, document)[: None if n % 10 else -1] for n in range(100)]
    asked = left_to_the_general_reader(monkeypatch, settings | {"format": format}, values)
    assert asked == list(range(0, 100, 10))


@pytest.mark.parametrize("case", range(len(AVRO_SETTINGS)))
def test_only_the_bad_avro_records_of_a_run_are_read_one_by_one(monkeypatch, case):
    settings, rng = AVRO_SETTINGS[case] | {"format": "avro"}, random.Random(0)
    values = [avro(event(rng, False))[: None if n % 10 else -9] for n in range(100)]
    asked = left_to_the_general_reader(monkeypatch, settings, values, frame(3) + b"\x02a")
    assert asked == list(range(0, 100, 10))


def test_the_first_record_that_needs_an_unknown_schema_is_named():
    values = [*[frame(2) + b'"x"'] * 20, frame(7878), *[frame(7777)] * 20]
    run = [FakeRecord(100 + n, None, value) for n, value in enumerate(values)]
    with pytest.raises(PendingError) as pending:
        reader_for(ITEMS | {"format": "json-schema"}).read(run)
    assert (pending.value.schema_id, pending.value.offset) == (7878, 120)
