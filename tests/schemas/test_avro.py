import io
import json
import random
import tracemalloc
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import fastavro
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError, RecordError
from support.records import FakeRecord
from support.registry import avro_record


def array(items):
    return {"type": "array", "items": items}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


EVERYTHING = {
    **avro_record(
        "Event",
        count="long",
        ok="boolean",
        text="string",
        raw="bytes",
        floats=array("float"),
        doubles=array("double"),
        sparse={"type": "map", "values": ["null", "int", "string"]},
        colour={"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]},
        colours=array("shop.Colour"),
        hash={"type": "fixed", "name": "Hash", "namespace": "other", "size": 3},
        at=logical("long", "timestamp-micros"),
        day=logical("int", "date"),
        price=logical("bytes", "decimal", precision=12, scale=2),
        next=["null", "Event"],
    ),
    "namespace": "shop",
}
PARSED = fastavro.parse_schema(EVERYTHING)


def event(rng, depth=2):
    return {
        "count": rng.choice([0, -1, 2**63 - 1, -(2**63), rng.randrange(10**6)]),
        "ok": rng.random() < 0.5,
        "text": "é☃a" * rng.randrange(30),
        "raw": rng.randbytes(rng.randrange(9)),
        "floats": [rng.randrange(99) / 4 for _ in range(rng.randrange(5))],
        "doubles": [rng.random() for _ in range(rng.randrange(5))],
        "sparse": {str(n): rng.choice([None, -7, "x"]) for n in range(rng.randrange(4))},
        "colour": rng.choice(["RED", "BLUE"]),
        "colours": ["BLUE"] * rng.randrange(3),
        "hash": rng.randbytes(3),
        "at": datetime(2026, 1, 2, 3, 4, 5, rng.randrange(10**6), UTC),
        "day": date(2026, 1, rng.randrange(1, 29)),
        "price": Decimal(rng.randrange(-(10**9), 10**9)) / 100,
        "next": event(rng, depth - 1) if depth and rng.random() < 0.5 else None,
    }


def written(schema, value):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, value)
    return out.getvalue()


def read(schema, data):
    return AvroReader(json.dumps(schema), (), 32).decode(data)


def test_what_fastavro_writes_is_read_back():
    rng = random.Random(0)
    for _ in range(200):
        value = event(rng)
        assert read(EVERYTHING, written(PARSED, value)) == value


def test_an_array_may_come_in_blocks_that_state_their_size():
    assert read(array("int"), bytes([3, 4, 2, 4, 2, 6, 0])) == [1, 2, 3]


@pytest.mark.parametrize(
    ("schema", "data", "value"),
    [
        (logical("fixed", "uuid", name="U", size=16), UUID(int=5).bytes, str(UUID(int=5))),
        (logical("bytes", "decimal", precision=9), b"\x02\x07", 7),
        (logical("long", "timestamp-millis"), written("long", 2**63 - 1), 2**63 - 1),
        (
            logical("long", "timestamp-nanos"),
            written("long", 10**9),
            datetime.fromtimestamp(1, UTC),
        ),
        (logical("string", "timestamp-millis"), b"\x02a", "a"),
    ],
)
def test_logical_types_become_values_that_fields_can_use(schema, data, value):
    found = read(schema, data)
    assert (found, type(found)) == (value, type(value))


def doubling(levels):
    schema = avro_record("L0")
    for level in range(1, levels):
        schema = avro_record(f"L{level}", a=schema, b=f"L{level - 1}")
    return schema


@pytest.mark.parametrize(
    ("schema", "data", "reason"),
    [
        (array("null"), written("long", 2**60), "declares"),
        (array("double"), written("long", 2**28), "declares"),
        (array(array("null")), written("long", 900) + (written("long", 900) + b"\0") * 900, "more"),
        ({"type": "map", "values": "null"}, written("long", 2**60), "declares"),
        ("bytes", written("long", 2**40), "declares"),
        ("string", written("long", -5), "declares"),
        ("long", b"\xff" * 100_000, "longer than ten bytes"),
        (["null", "int"], b"\x01", "no branch -1"),
        (avro_record("A", a=["null", "A"]), b"\x02" * 100_000, "limits.nesting"),
        (avro_record("A", a="A"), b"", "limits.nesting"),
        (doubling(30), b"", "more values than its bytes"),
        ("int", b"\0\0", "1 bytes are left over"),
    ],
    ids=range(12),
)
def test_a_declared_length_costs_neither_time_nor_memory(schema, data, reason):
    tracemalloc.start()
    try:
        with pytest.raises(RecordError, match=reason):
            read(schema, data)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("stream", "fields"),
    [
        ("rows", {"row_field": ["price", "count"], "key_field": "raw"}),
        ("rows", {"row_field": "doubles", "window": "1h", "time_field": "at"}),
        ("items", {"item_field": "text", "weight_field": "price", "key_field": "count"}),
    ],
)
def test_damaged_bytes_are_counted_or_rejected_and_nothing_else(stream, fields):
    settings = {"format": "avro", "avro_schema": json.dumps(EVERYTHING), **fields}
    config, rng, records = parse_config({"streams": {stream: settings}}), random.Random(1), []
    for offset in range(1500):
        data = bytearray(written(PARSED, event(rng)))
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([1, 1, 1, 0, 5])] = rng.randbytes(rng.choice([1, 1, 1, 0, 9]))
        records.append(FakeRecord(offset, None, bytes(data)))
    found = Reader(config.streams[stream], config.limits).read(records)
    counted = sum(len(columns.positions) for columns in found.columns)
    assert 0 < counted == len(records) - len(found.rejected) < len(records)


@pytest.mark.parametrize(
    "schema", ["{", '"Nope"', "7", '{"type": "record"}', "[" * 9999], ids=range(5)
)
def test_a_broken_schema_is_refused_with_the_config(schema):
    with pytest.raises(ConfigError, match="avro_schema: not a usable Avro schema"):
        parse_config({"streams": {"rows": {"format": "avro", "avro_schema": schema}}})
