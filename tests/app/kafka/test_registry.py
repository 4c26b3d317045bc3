"""Confluent's serializers and client, against a stand-in for the registry."""

import base64
import contextlib
import json
import sys
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, header_schema_id_serializer

from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._intake.records import PendingError
from sketchpipe.app._kafka.registry import open_registry
from sketchpipe.app._settings import load_config
from sketchpipe.app._tools.survey.trial import BlockingSchemas
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError, UnavailableError
from support.records import FakeRecord
from support.registry import StandInRegistry, avro_record
from support.waiting import until

VISIT = avro_record("Visit", url="string")


@pytest.fixture
def registry():
    with contextlib.closing(StandInRegistry()) as server:
        yield server


def configured(url, **settings):
    stream = {"format": "avro", "item_field": "url", **settings}
    return parse_config({"schema_registry_url": url, "streams": {"items": stream}})


def read(registry, values, key=None, headers=(), **settings):
    config = configured(registry.url, **settings)
    reader = Reader(config.streams["items"], config.limits, BlockingSchemas(open_registry(config)))
    records = [FakeRecord(n, key, value, headers) for n, value in enumerate(values)]
    reading, found = reader.read(records), {}
    for columns in reading.columns:
        (key,) = columns.keys
        found[key, columns.times_ms and int(columns.times_ms[0])] = tuple(columns.values)
    return found, [why for _, why in reading.rejected]


def test_logical_types_and_unions_serve_as_key_time_and_weight(registry):
    schema = avro_record(
        "Sale",
        shop={"type": "string", "logicalType": "uuid"},
        at={"type": "long", "logicalType": "timestamp-millis"},
        price={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        url=["null", "string"],
    )
    at, write = datetime(2026, 1, 1, 0, 30, tzinfo=UTC), registry.serializer(schema)
    sale = {"shop": UUID(int=3), "at": at, "price": Decimal("12.50"), "url": "/a"}
    fields = {"key_field": "shop", "weight_field": "price", "time_field": "at", "window": "1h"}
    assert read(registry, [write(sale), write(sale | {"url": None})], **fields) == (
        {(str(UUID(int=3)), 1_767_227_400_000): (["/a"], [12.5])},
        ["item_field 'url' is null"],
    )


def test_each_record_is_read_with_its_own_schema_and_each_schema_is_fetched_once(registry):
    wider = avro_record("Visit", bytes="long", url=["null", "string"])
    renamed = avro_record("Visit", page="string")
    renamed["fields"][0]["aliases"] = ["url"]
    values = [
        registry.serializer(VISIT)({"url": "/1"}),
        registry.serializer(wider)({"bytes": 9, "url": "/2"}),
        registry.serializer(renamed)({"page": "/3"}),
        registry.serializer({"type": "object", "title": "Visit"}, "JSON")({"url": "/4"}),
    ]
    registry.requests.clear()
    counted = {("default", None): (["/1", "/2", "/3", "/4"] * 3, None)}
    assert read(registry, values * 3) == (counted, [])
    assert len(registry.requests) == 4


def test_a_schema_may_refer_to_others(registry):
    registry.client().register_schema("visit", Schema(json.dumps(VISIT), "AVRO"))
    references = [SchemaReference("Visit", "visit", 1)]
    write = registry.serializer(avro_record("Log", visit="Visit"), references=references)
    found, _ = read(registry, [write({"visit": {"url": "/a"}})], item_field="visit.url")
    assert found == {("default", None): (["/a"], None)}


def test_the_schemas_id_may_be_in_a_header(registry):
    write = registry.serializer(VISIT, **{"schema.id.serializer": header_schema_id_serializer})
    value = write({"url": "/a"}, headers := [("content-type", b"application/avro")])
    assert read(registry, [value], headers=headers)[0] == {("default", None): (["/a"], None)}


@pytest.mark.parametrize("copies", [1, 20])
def test_of_two_headers_with_a_schemas_id_the_last_counts(registry, copies):
    in_header, headers = {"schema.id.serializer": header_schema_id_serializer}, []
    for fields in (("url", "page"), ("page", "url")):  # As when a record is sent on, rewritten.
        write = registry.serializer(
            avro_record("V", **dict.fromkeys(fields, "string")), **in_header
        )
        value = write({"url": "/a", "page": "home"}, headers)
    assert len(headers) == 2
    found, _ = read(registry, [value] * copies, headers=headers)
    assert found == {("default", None): (["/a"] * copies, None)}


@pytest.mark.parametrize("copies", [1, 20])
def test_a_schema_that_is_just_bytes_has_no_length(registry, copies):
    write = registry.serializer({"type": "bytes"})
    value = write(b"\x02a")
    assert value[5:] == b"\x02a"
    found, _ = read(
        registry, [value] * copies, write(b"eu"), item_field=None, key_format="registry"
    )
    assert found == {("eu", None): (["\x02a"] * copies, None)}


@pytest.mark.parametrize(
    ("schema", "key", "text"),
    [
        ({"type": "string"}, "acme", "acme"),
        (avro_record("Key", id="long"), {"id": 7}, "7"),
        (avro_record("Key", b="int", a="string"), {"b": 1, "a": "x"}, '{"a":"x","b":1}'),
    ],
)
def test_framed_keys_become_text(registry, schema, key, text):
    framed, value = registry.serializer(schema, field="key")(key), registry.serializer(VISIT)
    found, _ = read(registry, [value({"url": "/a"})], framed, key_format="registry")
    assert list(found) == [(text, None)]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"\0\0\0\0\x63\x02a", "the schema registry has no schema 99"),
        (b"\0\0\0\0\x01\x02a", "schema 1 is PROTOBUF"),
        (b"\0\xff\0\0\0\x02a", "not framed"),
        (b'{"url": "/a"}', "not framed"),
        (b"", "not framed"),
    ],
)
def test_what_no_answer_could_make_readable_is_a_dead_letter(registry, value, reason):
    registry.client().register_schema("p", Schema('syntax = "proto3";', "PROTOBUF"))
    (found,) = read(registry, [value])[1]
    assert reason in found


@pytest.mark.parametrize("status", [401, 403, 404, 429, 500, 200])
def test_a_failing_registry_is_waited_for_and_never_taken_to_lack_the_schema(registry, status):
    registry.serializer(VISIT)({"url": ""})
    registry.status = status
    schemas = open_registry(configured(registry.url))
    with pytest.raises(PendingError):
        schemas.find(1)
    assert registry.url in until(lambda: schemas.obstacle(1), "the failure")
    assert not schemas.ready(1)


def test_a_hanging_registry_blocks_no_caller(registry):
    registry.serializer(VISIT)({"url": ""})
    registry.awake.clear()
    schemas = open_registry(configured(registry.url))
    with pytest.raises(PendingError):
        schemas.find(1)
    assert "does not answer in time" in until(lambda: schemas.obstacle(1), "the complaint")
    registry.awake.set()
    until(lambda: schemas.ready(1), "the answer")
    assert json.loads(schemas.find(1).text) == VISIT


def test_a_registry_that_is_down_is_named(registry):
    registry.close()
    with pytest.raises(UnavailableError, match=r"cannot reach the schema registry.*refused"):
        open_registry(configured(registry.url)).wait(1)


def test_the_login_comes_from_the_environment_and_is_never_shown(registry, tmp_path):
    (file := tmp_path / "c.toml").write_text('[streams.rows]\nformat = "avro"')
    names = (f"SKETCHPIPE_SCHEMA_REGISTRY_{name}" for name in ("URL", "USERNAME", "PASSWORD"))
    config = load_config(file, dict(zip(names, (registry.url, "me", "hunter2"), strict=True)))
    registry.login = "me:hunter2"
    open_registry(config).ping()
    registry.login = "me:changed"
    with pytest.raises(UnavailableError, match="refuses our login") as refused:
        open_registry(config).ping()
    with pytest.raises(ConfigError, match="a login belongs in") as inline:
        configured("http://me:hunter2@127.0.0.1:1")
    shown = f"{refused.value} {inline.value} {config!r}"
    assert "hunter2" not in shown
    assert base64.b64encode(b"me:hunter2").decode() not in shown


def test_a_missing_address_or_extra_is_one_line(registry, monkeypatch):
    with pytest.raises(ConfigError, match="stream items needs schema_registry_url"):
        open_registry(configured(None))
    monkeypatch.setitem(sys.modules, "confluent_kafka.schema_registry", None)
    with pytest.raises(ConfigError, match=r"pip install 'sketchpipe\[avro\]'"):
        open_registry(configured(registry.url))
