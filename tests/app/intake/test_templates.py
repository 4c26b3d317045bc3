"""Tables are read as the general reader reads their records, and ordinary ones need no other."""

import json
import random

import numpy as np
import pytest

from sketchpipe.app._intake import table_pickers, templates
from sketchpipe.app._intake.quick import QuickReader
from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._intake.records import Undecoded
from sketchpipe.app._intake.table import Table
from sketchpipe.schemas.config import parse_config
from support.reading import by_record
from support.records import FakeRecord, record_batch

pytestmark = pytest.mark.filterwarnings("error")

LIMITS = {"key_length": 40, "item_length": 200, "nesting": 3, "record_bytes": 1500}
REQUEST = (
    '{"at":%(at)s, "who": %(who)s,"http":{"url":%(url)s,"status":%(status)s,"ok":%(ok)s},'
    '"tags":[%(tag)s,{},[]],"ms":%(ms)s,"e\\u0070och":%(epoch)s,"end":%(end)s}'
)
USUAL = {
    "at": ['"2026-02-28T10:00:59.123Z"', '"2026-02-28T11:00:00Z"'],
    "who": ['"a"', '"b/%"', '"default"', '""'],
    "url": ['"/x"', '"/x "', *(f'"/{"y" * size}"' for size in (4, 5, 6, 29, 30, 31, 63, 150))],
    "status": ["200", "404", "0", "-7"],
    "ok": ["true", "false", "null"],
    "tag": ['"t"', "null", "1.5"],
    "ms": ["12.5", "0.1", "3", "0"],
    "epoch": ["1797674400123", "1797674401"],
    "end": ['"}"', "0", "true"],
}
ODD = [
    *(
        '"é"',
        '"\\u0061"',
        '"a\\"b"',
        '"a\\"',
        '"\t"',
        '"\x7f"',
        '"\0"',
        '"a',
        'a"',
        '"a""',
        '"7"',
        "",
    ),
    *(f'"{"z" * size}"' for size in (40, 41, 158, 159, 160, 201, 920, 921, 922, 1024, 1400)),
    *(
        "-",
        "-0",
        "-0.0",
        "01",
        "1.",
        ".5",
        "1.5.2",
        "1e3",
        "1e999",
        "+1",
        "--1",
        "1.0",
        "1.00",
        " 1",
    ),
    *("9" * 18, "9" * 19, "9" * 40, "0." + "1" * 31, "0." + "1" * 32, "0." + "1" * 40, "-1.5"),
    *(
        "nul",
        "nulll",
        "True",
        "fals",
        "falsee",
        "NaN",
        "null",
        "true",
        "[]",
        "{}",
        '["x"]',
        "[[[1]]]",
    ),
    *('1,"who":"c"', '1,"http.url":"/c"', '"2026-02-30T10:00:59.123Z"', '"1797674400"'),
]
TIMED = {"window": "1m", "time_field": "at"}
SETTINGS = [
    TIMED | {"item_field": "http.url", "key_field": "who"},
    {"item_field": "http.status", "key_field": "http.status", "window": "1m"},
    {"item_field": "http.url", "weight_field": "ms", "window": "1m", "time_field": "epoch"},
    {"item_field": "who", "weight_field": "gone", "fill": 2, "window": "1m", "time_field": "ms"},
    {"item_field": ["who", "http.status", "http.url"], "key_field": ["http.status", "who"]},
    {"item_field": "http.ok", "key_field": "tags.0", "where": {"end": {"not": [0]}}},
    {"item_field": "who", "where": {"http.status": {"min": 1}, "http.url": {"prefix": "/y"}}},
    TIMED | {"item_field": "at", "where": {"http.ok": True, "gone": {"exists": False}}},
    TIMED | {"item_field": "ms", "key_format": "json", "time_format": "%Y-%m-%dT%H:%M:%SZ"},
]


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(table_pickers, "_MIN_RECORDS", 5)
    monkeypatch.setattr(templates, "_STEP_RECORDS", 170)


def reader_for(settings):
    stream = {"algorithm": "space-saving", **settings}
    config = parse_config({"streams": {"s": stream}, "limits": LIMITS})
    return Reader(config.streams["s"], config.limits)


def request(rng, **others):
    return (REQUEST % ({name: rng.choice(each) for name, each in USUAL.items()} | others)).encode()


def run_of(values):
    keys = [b'"k"', None, b"7", b"\xff"]
    records = [FakeRecord(n, keys[n % 4], value, (), 9 * n) for n, value in enumerate(values)]
    return Undecoded([record_batch(records)], len(records), lambda: records)


def assert_agree(monkeypatch, reader, run, binary=False):
    """Returns how many records the table picker left to the other readers."""
    left, at = [], Table.at
    with monkeypatch.context() as patch:
        patch.setattr(Table, "at", lambda table, places: left.extend(places) or at(table, places))
        found = by_record(reader.read(Table.of(run.batches, binary)))
        patch.setattr(QuickReader, "read", lambda *_: ([], []))
        assert found == by_record(reader.read(run.decoded()))
    return len(left)


@pytest.mark.parametrize("settings", SETTINGS)
def test_ordinary_records_all_match(monkeypatch, settings):
    rng = random.Random(0)
    values = [request(rng, ok=rng.choice(["true", "false"]), tag='"t"') for _ in range(400)]
    assert assert_agree(monkeypatch, reader_for(settings), run_of(values)) == 0


@pytest.mark.parametrize("settings", SETTINGS)
def test_every_odd_value_in_every_gap_is_read_as_the_general_reader_does(monkeypatch, settings):
    rng = random.Random(1)
    odd = [request(rng, **{name: value}) for name in USUAL for value in ODD]
    values = [*odd, None, b"", *(request(rng) for _ in range(2 * len(odd)))]
    rng.shuffle(values)
    values[len(values) // 2 - 2 : len(values) // 2 + 2] = [
        request(rng, ms="1.5")
    ] * 4  # The sample.
    assert assert_agree(monkeypatch, reader_for(settings), run_of(values)) < len(values) / 2


@pytest.mark.parametrize("settings", SETTINGS[:2])
def test_every_damaged_byte_is_noticed(monkeypatch, settings):
    whole = request(random.Random(2))
    damaged = [
        whole[:at] + other + whole[at + cut :]
        for at in range(len(whole) + 1)
        for other, cut in ((b"", 1), (b"", 999), (b"x", 1), (b"\xff", 1), (b"1", 0), (b'"', 0))
    ]
    values = [value for each in damaged for value in (whole, whole, each)]
    assert assert_agree(monkeypatch, reader_for(settings), run_of(values)) < len(values) / 2


@pytest.mark.parametrize("settings", SETTINGS)
def test_an_odd_sample_misleads_no_template(monkeypatch, settings):
    rng = random.Random(3)
    for name, value in rng.sample([(name, value) for name in USUAL for value in ODD], 60):
        values = [request(rng, **{name: value}) for _ in range(9)]
        values += [request(rng), request(rng, **{name: rng.choice(ODD)})]
        assert_agree(monkeypatch, reader_for(settings), run_of(values))


@pytest.mark.parametrize(
    ("settings", "sample"),
    [
        ({"item_field": "a"}, '{"a":"x","a":"y"}'),
        ({"item_field": "a.b"}, '{"a":{"b":"x"},"a":{"c":1,"b":"y"}}'),
        ({"item_field": "a[]"}, '{"a":["x","y"]}'),
        ({"item_field": "a"}, '{"a":["x","y"]}'),
        ({"item_field": "a", "where": {"b[].c": 1}}, '{"a":"x","b":[{"c":1}]}'),
        ({"item_field": "a", "where": {"b": 1}}, '{"a":"x","b":[1]}'),
        ({"item_field": "a"}, json.dumps({"a": "x", "b": [0] * 33})),
        ({"item_field": "a"}, json.dumps({"a": "x", "b" * 1100: 0})),
        ({"item_field": "a"}, '{"a":"x","b":[[[[1]]]]}'),
    ],
)
def test_some_shapes_are_left_to_the_parser(monkeypatch, settings, sample):
    assert assert_agree(monkeypatch, reader_for(settings), run_of([sample.encode()] * 20)) == 20


@pytest.mark.parametrize("odd", [b"42", b"true", b"1.5", b"null"])
def test_a_value_that_the_filter_leaves_out_does_not_disturb_the_keys(monkeypatch, odd):
    reader = reader_for({"item_field": "a", "key_field": "k", "where": {"k": {"not": [42, 1.5]}}})
    values = [b'{"a":"x","k":%b}' % key for key in (odd, *[b'""', b'"default"', b'"k"'] * 5)]
    assert assert_agree(monkeypatch, reader, run_of(values)) == 0


def test_text_that_is_not_read_may_be_any_bytes(monkeypatch):
    values = [b'{"a":"x","b":"%b"}' % text for text in ("é".encode() * 99, b"\xff", b"y") * 5]
    assert assert_agree(monkeypatch, reader_for({"item_field": "a"}), run_of(values)) == 0
    names = run_of([b'{"a":"x","b":{"caf\xe9":1}}'] * 9)
    assert assert_agree(monkeypatch, reader_for({"item_field": "a"}), names) == 9


def test_a_topic_that_templates_do_not_suit_is_only_tried_now_and_then():
    reader = reader_for({"item_field": "a"})
    escaped, plain = run_of([b'{"a":"\\/x"}'] * 20), run_of([b'{"a":"/x"}'] * 20)

    def tables(run):
        found = 0
        for _ in range(100):
            reader.read(records := reader.records(run))
            found += isinstance(records, Table)
        return found

    assert 1 < tables(escaped) < 5
    assert tables(plain) > 65


@pytest.mark.parametrize(
    ("shape", "usual"),
    [
        ("%s", USUAL["url"]),
        ("%s", USUAL["status"]),
        (" %s\n", USUAL["url"]),
        ('{"item":%s}', USUAL["url"]),
        ('{"item":"a","weight":%s}', ["1.5", "0", "7"]),
    ],
)
def test_items_in_our_own_shapes_have_templates_too(monkeypatch, shape, usual):
    rng, reader = random.Random(4), reader_for({"window": "1m"})
    plain = [(shape % rng.choice(usual)).encode() for _ in range(400)]
    assert assert_agree(monkeypatch, reader, run_of(plain)) == 0
    odd = [(shape % value).encode() for value in ODD]
    assert 0 < assert_agree(monkeypatch, reader, run_of([*odd, None, *plain])) <= len(odd) + 1
    for sample in odd:
        assert_agree(monkeypatch, reader_for({}), run_of([*odd, *[sample] * 90, *plain[:20]]))


def test_items_as_text_are_read_from_a_table(monkeypatch):
    sound = [b"a", b"a\0", b"a\r", b"a\r\r", b"\r", b"7", "é".encode() * 20, b"z" * 201]
    for others, left in (([], 0), ([b"\xff", b"", None], 27), ([b"z" * 1400, b"z" * 1501], 9)):
        run = run_of((sound + others) * 9)
        assert assert_agree(monkeypatch, reader_for({"format": "text"}), run) == left


@pytest.mark.parametrize("settings", [{}, {"dim": 5}, {"dim": 6}, {"window": "1m"}])
@pytest.mark.parametrize(("format", "dtype"), [("float32", "<f4"), ("float64", "<f8")])
def test_packed_floats_are_read_from_a_table(monkeypatch, settings, format, dtype):
    def left(values):
        reader = reader_for({"algorithm": "lean-fd", "format": format, **settings})
        return assert_agree(monkeypatch, reader, run_of(values), binary=True)

    rows = np.random.default_rng(0).normal(size=(60, 5)).astype(dtype)
    rows[::3], rows[7, 1], rows[8, 2], rows[10, 0] = 0, np.nan, -np.inf, np.finfo(dtype).max
    values = [row.tobytes() for row in rows]
    assert left(values) == 0
    assert left([None, b"", values[1][:-1], values[1] * 2, values[1] * 99, *values]) == 5
    assert left([value[:-1] for value in values]) == len(values)
