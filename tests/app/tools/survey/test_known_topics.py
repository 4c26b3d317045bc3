"""What `init` writes, and what `check` says, for topics that well-known producers fill."""

import base64
import contextlib
import re
import tomllib

import numpy as np
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._tools.survey.draft import draft
from sketchpipe.app._tools.survey.records import try_records
from sketchpipe.schemas.config import Config, parse_config
from support.protobuf import classes, descriptor_set, message, proto_file
from support.records import FakeRecord, encoded
from support.registry import StandInRegistry

TEN_MS = 1_766_138_400_000  # 2025-12-19T10:00Z
ROWS = np.random.default_rng(0).normal(size=(40, 16)).astype("<f4")
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
VISITS = proto_file("v.proto", "web", message("Visit", url="string", tenant="string"))


def run_of(values, key=None, headers=()):
    return [FakeRecord(n, key, encoded(v), headers, TEN_MS) for n, v in enumerate(values)]


def drafted(values, key=None, headers=(), config=None, **given):
    """The streams by kind, with the commented settings taken on too."""
    text = draft(config or Config(), "t", [run_of(values, key, headers)], **given).text
    text = re.sub(r"(?m)^# ((window|coarsen|time_field|time_format) = )", r"\1", text)
    return {stream.kind: stream for stream in parse_config(tomllib.loads(text)).streams.values()}


def checked(stream, values, key=None, **settings):
    config = parse_config({"streams": {stream: settings}})
    return list(try_records(config.streams[stream], config.limits, [run_of(values, key)], None))


def warnings(*args, **settings):
    return [text for level, text in checked(*args, **settings) if level == "warning"]


def changes(with_schema):
    price = "BOI=" if with_schema else 12.5
    boots = {"id": 1, "sku": "boots", "qty": 2, "price": price, "shipped": 20806}
    socks = boots | {"id": 2, "sku": "socks", "qty": 5}
    fields = [{"field": "price", **DECIMAL}, {"field": "shipped", "name": "io.debezium.time.Date"}]
    schema = {"type": "struct", "fields": [{"field": "after", "fields": fields}]}
    history = [
        ("c", None, boots),
        *[("u", boots, boots)] * 3,
        ("r", None, socks),
        ("d", socks, None),
    ]
    for n, (op, before, after) in enumerate(history):
        if after and not with_schema:
            after = {name: value for name, value in after.items() if name != "shipped"}
        source = {"table": "orders", "lsn": 24_023_128 + n, "txId": 555 + n, "ts_ms": TEN_MS}
        change = {"before": before, "after": after, "source": source, "op": op}
        change |= {"ts_ms": TEN_MS + 9, "ts_us": TEN_MS * 1000}
        yield {"schema": schema, "payload": change} if with_schema else change
    yield None


@pytest.mark.parametrize("root", ["", "payload."])
def test_debezium_gets_the_tables_columns_and_a_filter_for_inserts(root):
    values = list(changes(with_schema=bool(root)))
    rows, items = drafted(values, key=b'{"id": 1}').values()
    assert rows.row_field == (f"{root}after.qty", f"{root}after.price")
    assert (items.time_field, items.key_format) == (f"{root}source.ts_ms", "json")
    run, limits = run_of(values), Config().limits
    assert Reader(items, limits).read(run).columns[0].values == (["boots", "socks"], [2, 5])
    assert Reader(rows, limits).read(run).columns[0].values.tolist() == [[2, 12.5], [5, 12.5]]
    made = draft(Config(), "t", [run])
    assert "cannot subtract" in made.text
    assert "cannot subtract" in made.notes[0]
    (warning,) = warnings("items", values, item_field=f"{root}op")
    assert f'where = {{ "{root}op" = ["c", "r"] }}' in warning
    assert not warnings("items", values, item_field=f"{root}op", where=items.where)


def test_sensor_objects_are_standardised_without_their_time_and_gaps_are_filled():
    values = [
        {"timestamp": (TEN_MS + n) * 10**6, "device": f"d{n % 2}", "temp": 20 + n / 9}
        | {"rpm": str(1400 + n), "hum": 40 + n if n % 5 else None, "seen": TEN_MS + n}
        for n in range(40)
    ]
    (rows,) = drafted(values).values()
    assert (rows.row_field, rows.fill) == (("temp", "rpm", "hum"), {"hum": "mean"})
    assert (rows.standardize, rows.algorithm, rows.key_field) == (True, "covariance", "device")
    assert (rows.time_field, rows.time_format, len(rows.coarsen_ms)) == ("timestamp", None, 1)


@pytest.mark.parametrize("spell", [np.ndarray.tolist, lambda row: base64.b64encode(row).decode()])
def test_an_embeddings_response_gets_its_embedding_centred(spell):
    values = [
        {"object": "list", "data": [{"object": "embedding", "index": 0, "embedding": spell(row)}]}
        | {"model": "text-3", "usage": {"prompt_tokens": n, "total_tokens": n}}
        for n, row in enumerate(ROWS)
    ]
    (rows,) = drafted(values).values()
    assert (rows.row_field, rows.center, rows.standardize) == ("data[].embedding", True, None)


def test_cloudevents_get_their_data_and_their_commonest_type():
    values = [
        {"specversion": "1.0", "id": f"e{n}", "source": "/shop", "time": "2025-12-19T10:00:00Z"}
        | {"type": "view" if n % 4 else "login"}
        | {"data": {"page": f"/{n % 3}"} if n % 4 else {"user": "me"}}
        for n in range(40)
    ]
    (items,) = drafted(values, headers=[("content-type", b"application/cloudevents+json")]).values()
    assert (items.item_field, items.where, items.time_field) == (
        "data.page",
        {"type": "view"},
        "time",
    )


def test_a_web_log_of_texts_labelled_as_plain_text_gets_its_fields():
    values = [
        {"time_local": "19/Dec/2025:10:00:00 +0000", "remote_addr": f"10.0.0.{n % 9}"}
        | {
            "request_uri": f"/{n % 7}",
            "status": "200",
            "host": "shop",
            "request_id": f"{n**9:032x}",
        }
        | {"body_bytes_sent": str(n * 10), "request_time": f"0.{n:03}"}
        for n in range(40)
    ]
    rows, items = drafted(values, headers=[("content-type", b"text/plain")]).values()
    assert rows.row_field == ("body_bytes_sent", "request_time")
    assert (items.item_field, items.key_field, items.time_field) == (
        "request_uri",
        "host",
        "time_local",
    )


def test_lists_of_objects_are_stepped_into():
    lines = [{"sku": "boots", "qty": 2}, {"sku": "socks", "qty": 5}]
    items = drafted([{"id": n, "lines": lines} for n in range(9)])["items"]
    assert (items.item_field, items.weight_field) == ("lines[].sku", "lines[].qty")
    assert drafted([lines] * 9)["items"].item_field == "[].sku"


@pytest.mark.parametrize(
    ("at", "time_format"), [(20441, "days"), (20251219, "%Y%m%d"), ("202512191000", "%Y%m%d%H%M")]
)
def test_time_format_is_proposed_and_check_warns_without_it(at, time_format):
    values = [{"url": "/a", "date": at}] * 9
    assert drafted(values)["items"].time_format == time_format
    settings = {"item_field": "url", "window": "1h", "time_field": "date"}
    assert f'time_format = "{time_format}"' in warnings("items", values, **settings)[0]
    assert not warnings("items", values, time_format=time_format, **settings)


@pytest.mark.parametrize(
    ("key", "key_format"),
    [
        ((7).to_bytes(8), "int64"),
        ((7).to_bytes(4), "int32"),
        (bytes(range(16)), "uuid"),
        (b'"eu"', "json"),
        (b'{"schema": {}, "payload": {"id": 1}}', "json"),
        (b"12345678", "text"),
    ],
)
def test_key_format_is_proposed_and_check_warns_without_it(key, key_format):
    assert drafted(["a"], key)["items"].key_format == key_format
    expected = [] if key_format == "text" else [f'set key_format = "{key_format}"']
    assert [text.partition(": ")[2] for text in warnings("items", ["a"], key)] == expected
    assert not warnings("items", ["a"], key, key_format=key_format)


def test_protobuf_is_told_from_avro_by_the_registry_or_read_with_a_descriptor_set(tmp_path):
    visit = classes(VISITS)("web.Visit")
    visits = [visit(url=f"/{n % 3}", tenant="eu") for n in range(9)]
    with contextlib.closing(StandInRegistry()) as registry:
        values = list(map(registry.serializer(visit, "PROTOBUF"), visits))
        items = drafted(values, config=Config(schema_registry_url=registry.url))["items"]
    assert (items.format, items.item_field, items.key_field) == ("protobuf", "url", "tenant")
    (path := tmp_path / "v.desc").write_bytes(descriptor_set(VISITS))
    bare = {"format": "protobuf", "protobuf_descriptor": str(path), "protobuf_message": "web.Visit"}
    values = [each.SerializeToString() for each in visits]
    assert drafted(values, **bare)["items"].item_field == "url"
    assert checked("items", values, item_field="url", **bare)[0][1].startswith("9 of 9")


def test_check_shows_records_as_they_would_be_counted():
    value = {"host": "a\x1b", "at": TEN_MS, "url": "/a", "bytes": "100", "ok": False}
    settings = {"key_field": "host", "window": "1h", "time_field": "at", "where": {"ok": False}}
    found = checked("items", [value, {}], item_field="url", weight_field="bytes", **settings)
    assert [text for _, text in found] == [
        "1 of 1 sampled records would count, after where left out 1 more; keys among them: 1",
        "offset 0 counts as key 'a\\x1b', time 2025-12-19T10:00:00Z, item '/a' × 100",
    ]
    assert checked("rows", [value], row_field=["bytes"])[1][1].endswith("row [bytes = 100]")
    assert [text.endswith("16 in all]") for _, text in checked("rows", ROWS.tolist())[1:4]] == [
        True
    ] * 3
    assert warnings("items", [{}], where={"ok": 1}) == ["where leaves out all 1 sampled records"]


def test_check_warns_of_big_endian_floats():
    values = [np.array([1, 2, n], ">f4").tobytes() for n in range(9)]
    assert "big-endian" in warnings("rows", values, format="float32")[0]
