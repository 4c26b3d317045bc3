"""Records as real producers write them. Each is read alone, and in a run by the quick readers."""

import base64
import json
import math
import tracemalloc
import uuid

import msgpack
import numpy as np
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.schemas.config import parse_config
from support.reading import by_record, read_one_by_one
from support.records import FakeRecord, encoded

TEN_MS = 1_797_674_400_000  # 2026-12-19T10:00Z
DAY_MS = TEN_MS - 36_000_000
BASE64 = base64.b64encode(np.array([1, 2, 3], "<f4")).decode()
TIMED = {"item_field": "url", "window": "1h", "time_field": "at"}
LINES = {"shop": "eu", "lines": [{"sku": "boots", "n": 2}, {"sku": "socks", "n": 5}]}
PLAIN = [("content-type", b"text/plain; charset=UTF-8")]


def reader_for(stream, **settings):
    config = parse_config({"streams": {stream: settings}})
    return Reader(config.streams[stream], config.limits)


def run_of(values, key=None, headers=(), first=0):
    return [FakeRecord(n, key, encoded(v), headers, TEN_MS) for n, v in enumerate(values, first)]


@pytest.fixture
def read(monkeypatch):
    """A reason, "filtered", or the key, time and values."""
    asked = read_one_by_one(monkeypatch)

    def outcome(stream, value, key=None, headers=(), quick=True, **settings):
        reader = reader_for(stream, **settings)
        alone, _, filtered = by_record(reader.read(run_of([value], key, headers)))
        asked.clear()
        together = by_record(reader.read(run_of([value] * 60, key, headers)))
        assert together == ({n: alone[0] for n in range(60) if alone}, 0, 60 * filtered)
        if alone and type(alone[0]) is str:
            return alone[0]
        assert not (quick and asked)
        return alone[0][:3] if alone else "filtered"

    return outcome


def connect(payload, **described):
    fields = [{"field": name, **schema} for name, schema in described.items()]
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


@pytest.mark.parametrize(
    "at",
    [
        *(TEN_MS // 1000, TEN_MS, TEN_MS * 1000 + 999, TEN_MS * 10**6 + 999_999, TEN_MS * 1000.0),
        *(str(TEN_MS * 1000), str(TEN_MS * 10**6 + 999_999)),
        *("2026-12-19 10:00:00 UTC", "2026-12-19T10:00:00Z[UTC]", "2026-12-19T10:00Z[UTC]"),
        *("2026-12-19T11:00:00+01:00[Europe/Paris]", "2026-12-19 11:00:00.000 +0100 CET"),
        *("19/Dec/2026:10:00:00 +0000", "[19/Dec/2026:05:00:00 -0500]", "2026/12/19 10:00:00"),
        *("Sat, 19 Dec 2026 10:00:00 GMT", "19 Dec 2026 05:00 EST"),
        "Sat, 19 Dec 2026 11:00:00 +0100 (CET)",
    ],
)
def test_a_time_that_can_mean_one_moment_needs_no_setting(read, at):
    assert read("items", {"url": "/", "at": at}, **TIMED)[1] == TEN_MS
    assert reader_for("items", **TIMED).read(run_of([{"url": "/", "at": at}])).doubts == []


@pytest.mark.parametrize(
    "at", ["01/02/2026 10:00", "2026-12-19 10:00:00 CET", "19 Dec 2026 10:00:00 IST", True]
)
def test_a_time_that_is_not_clear_is_refused_and_the_setting_named(read, at):
    assert "time_format" in read("items", {"url": "/", "at": at}, **TIMED)


@pytest.mark.parametrize(
    ("at", "time_format", "expected"),
    [
        (20806, "days", DAY_MS),
        (20261219, "%Y%m%d", DAY_MS),
        ("202612191000", "%Y%m%d%H%M", TEN_MS),
        (20261219100000, "%Y%m%d%H%M%S", TEN_MS),
    ],
)
def test_a_doubtful_number_is_right_with_the_time_format_that_the_doubt_names(
    read, at, time_format, expected
):
    value = {"url": "/", "at": at}
    (doubt,) = reader_for("items", **TIMED).read(run_of([value] * 20)).doubts
    assert f'set time_format = "{time_format}"' in doubt
    assert read("items", value, **TIMED)[1] == (int(at) if int(at) > 1e11 else at * 1000)
    assert read("items", value, time_format=time_format, **TIMED)[1] == expected
    assert not reader_for("items", time_format=time_format, **TIMED).read(run_of([value])).doubts


@pytest.mark.parametrize(
    ("at", "time_format", "expected"),
    [
        *((5, "s", 5000), (5.9, "ms", 5), ("5999", "us", 5), (5_999_999, "ns", 5)),
        ("19.12.2026 11:00 +0100", "%d.%m.%Y %H:%M %z", TEN_MS),
    ],
)
def test_time_format_is_a_unit_or_a_pattern(read, at, time_format, expected):
    assert read("items", {"url": "/", "at": at}, time_format=time_format, **TIMED)[1] == expected


def test_a_date_of_the_1970s_that_is_written_out_raises_no_doubt():
    assert not reader_for("items", **TIMED).read(run_of([{"url": "/", "at": "1975-01-01"}])).doubts


def test_early_times_raise_no_doubt_once_their_unit_is_given():
    run = run_of([{"url": "/", "at": 20806}] * 20)
    assert reader_for("items", **TIMED).read(run).doubts
    assert not reader_for("items", time_format="s", **TIMED).read(run).doubts


def test_numbers_may_be_text(read):
    value = {"url": "/", "bytes": "100", "load": "-1.5e1"}
    assert read("items", value, item_field="url", weight_field="bytes")[2] == [("/", 100)]
    assert read("rows", value, row_field=["bytes", "load"])[2] == [[100, -15]]
    assert read("rows", {"v": ["1", "2.5"]}, row_field="v")[2] == [[1, 2.5]]
    for wrong in ("1_0", "1,5", "-", "0x10", "١"):
        assert "row_field 'n' is not a number" in read("rows", {"n": wrong}, row_field=["n"])


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_nan_and_infinity_matter_only_in_a_field_that_is_read(read, number):
    value = {"url": '/b\\", NaN, ', "latency": number, "all": [number]}
    assert read("items", value, item_field="url")[2] == [(value["url"], 1)]
    assert read("items", {"item": "/b", "latency": number})[2] == [("/b", 1)]
    assert "row_field 'latency' is" in read("rows", value, row_field=["latency"])
    assert "weight" in read("items", {"item": "/b", "weight": number, "k": "k"}, key_field="k")
    assert "NaN" in read("items", {"item": "/b", "weight": number})


@pytest.mark.parametrize(
    ("value", "text"), [(True, "true"), (4.5, "4.5"), (5.0, "5"), (5, "5"), (-0.0, "0")]
)
def test_booleans_and_floats_are_items_and_keys(read, value, text):
    assert read("items", {"a": value}, item_field="a", key_field="a") == (text, None, [(text, 1)])
    assert read("items", value, quick=False)[2] == [(text, 1)]
    assert read("items", [value, "x"], quick=False)[2] == [(text, 1), ("x", 1)]


@pytest.mark.parametrize("gap", [{"hum": None}, {}, {"hum": math.nan}, {"hum": ""}])
def test_fill_stands_for_null_absent_or_nan(read, gap):
    value, columns = {"temp": 20} | gap, ["temp", "hum"]
    assert read("rows", value, row_field=columns, fill={"hum": 50})[2] == [[20, 50]]
    assert read("rows", value, row_field=columns, fill=0)[2] == [[20, 0]]
    assert read("items", value, item_field="temp", weight_field="hum", fill=3)[2] == [("20", 3)]
    reason = read("rows", value, row_field=columns, fill={"temp": 0})
    assert reason.startswith("row_field 'hum' is")
    assert ("fill would" if gap else "if only some records lack it, set fill") in reason


def test_fill_covers_the_entries_of_a_vector_and_not_an_infinity(read):
    assert read("rows", {"v": [1, None]}, row_field="v", fill=9)[2] == [[1, 9]]
    assert read("rows", [1, math.nan], fill=9, quick=False)[2] == [[1, 9]]
    assert "infinite" in read("rows", {"a": math.inf}, row_field=["a"], fill=9)


def test_the_mean_is_that_of_the_key_and_a_run_read_again_counts_once():
    reader = reader_for("rows", row_field=["v"], key_field="k", fill="mean")

    def rows(first, *pairs):
        found = by_record(reader.read(run_of([{"k": k, "v": v} for k, v in pairs], first=first)))[0]
        return [each if type(each) is str else each[2][0][0] for _, each in sorted(found.items())]

    assert 'fill = "mean"' in rows(0, ("a", None))[0]
    assert rows(1, ("a", None), ("a", 1), ("a", 3), ("b", 20)) == [2, 1, 3, 20]
    assert rows(2, ("a", 1)) == [1]
    assert rows(5, *[("a", None), ("b", None), ("c", None)] * 4) == [2, 20, 8] * 4


def test_long_rows_take_no_room_for_the_means_of_other_keys():
    reader = reader_for("rows", row_field="v", key_field="k", fill="mean")
    short = [{"k": str(n), "v": [1.0, 2.0]} for n in range(300)]
    records = run_of(short + [{"k": "long", "v": [1.0] * 20_000}] * 8)
    tracemalloc.start()
    try:
        assert not reader.read(records).rejected
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_a_key_past_the_room_for_means_has_that_of_its_run(monkeypatch):
    monkeypatch.setattr("sketchpipe.app._intake.means._MAX_CHARACTERS", 4)
    reader = reader_for("rows", row_field=["v"], key_field="k", fill="mean")
    reader.read(run_of([{"k": "kept", "v": 1}, {"k": "late", "v": 1}]))
    values = [{"k": k, "v": v} for v in (3, None) for k in ("kept", "late")]
    found = by_record(reader.read(run_of(values, first=2)))[0]
    assert (found[2][2], found[3][2]) == ([[2]], [[3]])


def test_our_own_shape_of_a_row_is_filled(read):
    assert read("rows", {"row": [1, None]}, fill=9, quick=False)[2] == [[1, 9]]


@pytest.mark.parametrize(
    ("stream", "value", "settings", "advice"),
    [
        ("rows", {"a": 1}, {"row_field": ["a", "b"]}, "set fill"),
        ("rows", {"v": [1, math.nan]}, {"row_field": "v"}, "NaN: fill"),
        ("items", LINES, {"item_field": "lines"}, "'lines[].NAME'"),
    ],
)
def test_a_reason_names_what_would_help(read, stream, value, settings, advice):
    assert advice in read(stream, value, **settings)


@pytest.mark.parametrize("word", ["unavailable12345", "0123456789abcdef" * 2, "ServiceIsStopped"])
def test_a_word_that_happens_to_be_base64_is_no_row(read, word):
    assert "expected a list of numbers" in read("rows", {"v": word}, row_field="v")
    assert type(read("rows", word)) is str


@pytest.mark.parametrize("row", ["[1,2,3]", "{1,2,3}", BASE64])
def test_a_row_may_be_text_or_base64(read, row):
    assert read("rows", {"v": row}, row_field="v")[2] == [[1, 2, 3]]
    assert read("rows", row)[2] == [[1, 2, 3]]
    response = {"data": [{"embedding": row}] * 2}
    assert read("rows", response, row_field="data[].embedding")[2] == [[1, 2, 3]] * 2


def test_a_row_may_be_bytes_and_not_just_any_text(read):
    value = msgpack.packb({"v": base64.b64decode(BASE64)})
    assert read("rows", value, row_field="v", format="msgpack")[2] == [[1, 2, 3]]
    for wrong in ("boots", "1234567812345678", "AAAA", "[1,", ""):
        assert read("rows", {"v": wrong}, row_field="v").startswith("row_field 'v': expected")


def test_brackets_step_into_every_element(read):
    assert read("items", LINES, item_field="lines[].sku")[2] == [("boots", 1), ("socks", 1)]
    assert read("items", LINES["lines"], item_field="[].sku")[2] == [("boots", 1), ("socks", 1)]
    found = read("items", LINES, item_field=["shop", "lines[].sku"], weight_field="lines[].n")
    assert found[2] == [("eu/boots", 2), ("eu/socks", 5)]
    assert read("rows", LINES, row_field="lines[].n")[2] == [[2, 5]]
    assert read("rows", LINES, row_field=["lines[].n"])[2] == [[2], [5]]
    nested = [LINES, {"shop": "us", "lines": []}, {"shop": "uk", "lines": [{"sku": "hat"}]}]
    assert read("items", nested, item_field="[].lines[].sku")[2][1:] == [("socks", 1), ("hat", 1)]
    found = read("items", nested, item_field=["[].shop", "[].lines[].sku"], quick=False)
    assert [item for item, _ in found[2]] == ["eu/boots", "eu/socks", "uk/hat"]


def test_a_name_that_ends_in_brackets_is_still_found(read):
    value = {"form": {"ids[]": ["a", "b"]}}
    assert read("items", value, item_field="form.ids[]", quick=False)[2] == [("a", 1), ("b", 1)]


@pytest.mark.parametrize(
    ("value", "field", "reason"),
    [
        (LINES, "lines.sku", "[] steps into its elements"),
        (LINES["lines"], "sku", "[] steps into its elements"),
        (LINES, "shop[].sku", "'shop' is not a list"),
        ({"lines": [{"sku": "a"}, {}]}, "lines[].sku", "item_field 'lines[].sku' is missing"),
        (connect({"sku": "a"}), "sku", "'sku' is inside 'payload'"),
        (LINES, "lines.0", "item_field 'lines.0' is an object"),
    ],
)
def test_a_wrong_path_gets_the_right_advice(read, value, field, reason):
    assert reason in read("items", value, item_field=field)


def test_several_fields_join_without_two_becoming_one(read):
    def key(a, b):
        return read("items", {"a": a, "b": b}, item_field="a", key_field=["a", "b"])[0]

    pairs = [("web", 443), ("a/b", "c"), ("a", "b/c"), ("a%2Fb", "c%")]
    assert [key(*pair) for pair in pairs] == ["web/443", "a%2Fb/c", "a/b/c", "a%252Fb/c%"]


@pytest.mark.parametrize(
    ("test", "kept", "left_out"),
    [
        (False, [False], [0, "false", None, True]),
        (0, [0, 0.0, "0"], [False, None, ""]),
        (["GET", "500"], ["GET", 500, ["PUT", "GET"]], ["get", [], {"GET": 1}]),
        (2**53 + 1, [2**53 + 1, str(2**53 + 1)], [2**53, str(2**53)]),
        ({"min": 500, "max": 599}, [500, 599.0, "503"], [499.9, 600, "x", True, None, math.nan]),
        ({"not": ["bot", 1]}, ["me", None, True, ["me"]], ["bot", 1.0, ["me", "bot"]]),
        ({"prefix": ["/api", "5"]}, ["/api/x", 503], ["/x/api", None]),
        ({"exists": True}, [0, False, "", {}], [None, math.nan]),
        ({"exists": False}, [None], [0, False]),
    ],
)
def test_where_keeps_what_meets_it_and_asks_nothing_else_of_the_rest(read, test, kept, left_out):
    settings = {"item_field": "url", "key_field": "host", "where": {"a.b": test}}

    def documents(values):
        return [{"a": {"b": v}} for v in values] + [{"a": None}, {"a": {}}, {}] * (None in values)

    for document in documents(kept):
        assert read("items", document | {"url": "/", "host": "h"}, **settings)[0] == "h"
    for document in documents(left_out):
        assert read("items", document, **settings) == "filtered"


def test_where_chooses_among_the_elements_that_are_counted_or_else_among_records(read):
    many = {"lines[].n": {"min": 3}}
    assert read("items", LINES, item_field="lines[].sku", where=many)[2] == [("socks", 1)]
    assert read("items", LINES, item_field="shop", where=many)[2] == [("eu", 1)]
    assert read("items", LINES, item_field="lines[].sku", where={"lines[].n": 9}) == "filtered"
    assert read("items", {}, item_field="lines[].sku", where=many, quick=False) == "filtered"


def test_a_field_that_is_both_tested_and_counted_may_be_a_list_or_not():
    reader = reader_for("items", item_field="a", where={"a": {"prefix": "x"}})
    reading = reader.read(run_of([{"a": ["xy", "z"]}] * 20 + [{"a": "xy"}, {"a": 7}]))
    assert (reading.columns[0].values.items, reading.filtered) == (["xy", "z"] * 20 + ["xy"], 1)


def test_debezium_counts_inserts_once_with_where():
    boots, socks = {"sku": "boots", "n": 2}, {"sku": "socks", "n": 5}
    changes = [("c", boots), *[("u", boots)] * 3, ("c", socks), ("d", None)]
    values = [*({"op": op, "after": after} for op, after in changes), None] * 10
    fields = {"item_field": "after.sku", "weight_field": "after.n", "where": {"op": ["c", "r"]}}
    reading = reader_for("items", **fields).read(run_of(values))
    assert reading.columns[0].values == (["boots", "socks"] * 10, [2, 5] * 10)
    assert (reading.rejected, reading.tombstones, reading.filtered) == ([], 10, 40)


def test_a_tombstone_is_passed_over_whatever_its_key():
    assert reader_for("items").read(run_of([None], key=b"k" * 2000)).tombstones == 1


@pytest.mark.parametrize(
    ("key_format", "key", "text"),
    [
        ("int64", (7).to_bytes(8), "7"),
        ("int32", (-7).to_bytes(4, signed=True), "-7"),
        ("uuid", uuid.UUID(int=10).bytes, str(uuid.UUID(int=10))),
        ("uuid", str(uuid.UUID(int=10)).upper().encode(), str(uuid.UUID(int=10))),
        ("json", b'"eu"', "eu"),
        ("json", encoded(connect({"id": 1}, **{f"x{n}": {} for n in range(99)})), "1"),
        ("json", b'{"b": 1, "a": "x"}', '{"a":"x","b":1}'),
        ("json", b"null", "default"),
        ("int64", None, "default"),
    ],
)
def test_key_format_reads_the_kafka_key(read, key_format, key, text):
    assert read("items", "a", key, key_format=key_format)[0] == text
    assert read("items", b"a", key, key_format=key_format, format="text")[0] == text


@pytest.mark.parametrize("key_format", ["int64", "int32", "uuid", "json"])
def test_a_key_of_another_format_is_refused_unless_our_client_sent_it(read, key_format):
    assert read("items", "a", b"abc", key_format=key_format).startswith("key_format: ")
    packed = [("sketchpipe-packed", b"1")]
    assert read("items", "a", b"abc", packed, key_format=key_format)[0] == "abc"


def test_fields_apply_to_a_document_that_is_labelled_plain_text(read):
    assert read("items", {"url": "/a"}, None, PLAIN, item_field="url")[2] == [("/a", 1)]
    packed = msgpack.packb({"url": "/a"})
    assert read("items", packed, None, PLAIN, item_field="url", format="msgpack")[2] == [("/a", 1)]
    assert "not valid JSON" in read("items", b'{"url": ', None, PLAIN, item_field="url")


def test_printable_text_stays_text_on_a_stream_of_a_binary_format(read):
    found = read("items", b"boots", None, PLAIN, False, item_field="url", format="msgpack")
    assert found[2] == [("boots", 1)]


def test_plain_text_stays_an_item_but_cannot_slip_past_where(read):
    assert read("items", b"boots", None, PLAIN, item_field="url")[2] == [("boots", 1)]
    found = read("items", b"[INFO] up", None, PLAIN, item_field="url", quick=False)
    assert found[2] == [("[INFO] up", 1)]
    assert "content-type" in read("items", b"boots", None, PLAIN, where={"a": 1})


def test_connects_schema_says_the_scale_of_a_decimal_and_the_unit_of_a_time(read):
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    payload = {"price": "BOI=", "day": 20806, "rate": {"scale": 3, "value": "BOI="}}
    value = connect(payload, price=decimal, day={"name": "io.debezium.time.Date"})
    settings = {"row_field": ["payload.price", "payload.rate", "payload.day"], "window": "1h"}
    settings |= {"time_field": "payload.day", "where": {"payload.price": {"min": 12}}}
    assert read("rows", value, **settings) == ("default", DAY_MS, [[12.5, 1.25, 20806]])
    assert not reader_for("rows", **settings).read(run_of([value])).doubts
    assert "decimal.handling.mode" in read("rows", payload, row_field=["price"])


def test_avros_connect_name_says_the_unit_of_a_time(read):
    day = ["null", {"type": "int", "connect.name": "io.debezium.time.Date"}]
    schema = {"type": "record", "name": "R", "fields": [{"name": "at", "type": day}]}
    settings = TIMED | {"item_field": "at", "format": "avro", "avro_schema": json.dumps(schema)}
    value = b"\x02\x8c\xc5\x02"
    assert read("items", value, **settings)[1:] == (DAY_MS, [("20806", 1)])
    assert not reader_for("items", **settings).read(run_of([value])).doubts


@pytest.mark.parametrize("row", [[1, 2, 3, 4], np.random.default_rng(0).normal(size=16)])
def test_floats_of_another_byte_order_or_width_raise_a_doubt(row):
    def doubts(dtype, format):
        return (
            reader_for("rows", format=format).read(run_of([np.array(row, dtype).tobytes()])).doubts
        )

    assert doubts("<f4", "float32") == doubts("<f8", "float64") == []
    assert "big-endian" in doubts(">f4", "float32")[0]
    assert "big-endian" in doubts(">f8", "float64")[0]
    if isinstance(row, np.ndarray):
        assert 'set format = "float64"' in doubts("<f8", "float32")[0]
