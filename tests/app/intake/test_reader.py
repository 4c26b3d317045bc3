import random
import tracemalloc

import msgpack
import numpy as np
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.schemas.config import parse_config
from support.records import FakeRecord, encoded, npy

LIMITS = {"dim": 100, "key_length": 8, "item_length": 8, "nesting": 4, "record_bytes": 200_000}


def read(stream, values, key=b"k", headers=(), **settings):
    config = parse_config({"streams": {stream: settings}, "limits": LIMITS})
    records = [FakeRecord(n, key, encoded(value), headers) for n, value in enumerate(values)]
    return Reader(config.streams[stream], config.limits).read(records)


def dense(payload):
    return (payload if isinstance(payload, np.ndarray) else payload.toarray()).tolist()


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize(
    ("document", "rows"),
    [
        ([1, 2.5], [[1, 2.5]]),
        ([[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        ({"row": [1, 2], "note": {"a": [1]}}, [[1, 2]]),
        ({"indices": [2, 0], "values": [5, 1.5], "dim": 4}, [[1.5, 0, 5, 0]]),
        ({"indices": [], "values": [], "dim": 2}, [[0, 0]]),
    ],
)
def test_each_shape_of_row_is_read(format, document, rows):
    value = msgpack.packb(document) if format == "msgpack" else document
    (columns,) = read("rows", [value, value], format=format).columns
    assert dense(columns.values) == rows * 2


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize(
    ("dtype", "read_as"),
    [("<f4", "<f4"), (">f4", "<f4"), (">f8", "<f8"), ("<i2", "<f4"), ("u1", "<f4"), ("i4", "<f8")],
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_is_read_in_any_numeric_type_and_order(dtype, read_as, order, copies):
    matrix = np.array([[1, 2, 3], [4, 5, 6]], dtype, order=order)
    (columns,) = read("rows", [npy(matrix)] * copies, format="npy").columns
    assert dense(columns.values) == matrix.tolist() * copies
    assert (columns.values.dtype, columns.values.flags.c_contiguous) == (read_as, True)
    assert columns.lengths.tolist() == [2] * copies


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_each_shape_of_item_is_read(format):
    documents = [
        "a",
        7,
        ["b", 8],
        {"item": "c", "weight": 2.5},
        {"item": "d"},
        {"items": ["e", "f"], "weights": [0, 3]},
        "g",
    ]
    values = [msgpack.packb(d) for d in documents] if format == "msgpack" else documents
    (columns,) = read("items", values, format=format).columns
    assert columns.values == (list("a7b8cdefg"), [1, 1, 1, 1, 2.5, 1, 0, 3, 1])


def test_keys_and_items_that_are_not_utf8_become_hex():
    (columns,) = read("items", [msgpack.packb(b"\xff")], key=b"\xfe\x00", format="msgpack").columns
    assert (columns.keys[0], columns.values.items) == ("0xfe00", ["0xff"])


@pytest.mark.parametrize(
    "content_type", [b"float32", b"application/x-float32", b"Application/X-Float32; v=1"]
)
def test_a_content_type_header_overrides_the_format(content_type):
    value = np.array([1, 2], "<f4").tobytes()
    (columns,) = read("rows", [value], headers=[("Content-Type", content_type)]).columns
    assert dense(columns.values) == [[1, 2]]


HUGE_NPY = npy(np.zeros((2, 2))).replace(b"(2, 2), }" + b" " * 11, b"(999999999999, 2), }")


@pytest.mark.parametrize(
    ("stream", "value", "options", "reason"),
    [
        ("rows", b"[1,", {}, "not valid JSON"),
        ("rows", b"", {}, "not valid JSON"),
        ("rows", [], {}, "empty"),
        ("rows", [1, "2"], {}, "expected a list of numbers"),
        ("rows", [1, True], {}, "expected a list of numbers"),
        ("rows", [1, [2]], {}, "mixes numbers and lists"),
        ("rows", [[1], [1, 2]], {}, "different dimensions: 1 and 2"),
        ("rows", [1, 2], {"dim": 3}, "the row has 2 and the stream 3"),
        ("rows", [1e160], {}, "magnitude"),
        ("rows", [0] * 101, {}, "limits.dim"),
        ("rows", {"indices": [0], "values": [1], "dim": 2**31 - 1}, {}, "limits.dim"),
        ("rows", {"indices": [4], "values": [1], "dim": 4}, {}, "index 4 is outside"),
        ("rows", {"indices": [1, 1], "values": [1, 1], "dim": 4}, {}, "twice"),
        ("rows", {"indices": [1], "values": [], "dim": 4}, {}, "1 indices but 0 values"),
        ("rows", {"vector": [1]}, {}, 'needs "row"'),
        ("rows", {"row": [1], "x": [[[[1]]]]}, {}, "limits.nesting"),
        ("rows", b"[" * 100_000, {}, "limits.nesting"),
        ("rows", b"\x91" * 100_000, {"format": "msgpack"}, "limits.nesting"),
        ("rows", b"\xdd\xff\xff\xff\xff", {"format": "msgpack"}, "not valid msgpack"),
        ("rows", msgpack.packb([float("nan")]), {"format": "msgpack"}, "NaN"),
        ("rows", b"\0" * 6, {"format": "float32"}, "6 bytes"),
        ("rows", np.array([np.inf]).tobytes(), {"format": "float64"}, "infinity"),
        ("rows", b"1,,2", {"format": "text"}, "value 2 is not a number"),
        ("rows", b"1_0", {"format": "text"}, "not a number"),
        ("rows", npy(np.array([{}], object)), {"format": "npy"}, "plain numbers"),
        ("rows", npy(np.zeros((1, 1, 1))), {"format": "npy"}, "a row or a matrix"),
        ("rows", HUGE_NPY, {"format": "npy"}, "declares shape (999999999999, 2)"),
        ("rows", b" " * 200_001, {}, "limits.record_bytes"),
        ("rows", [1], {"key": b"123456789"}, "limits.key_length"),
        ("rows", [1], {"headers": [("content-type", b"image/png")]}, "'image/png'"),
        ("items", "123456789", {}, "limits.item_length"),
        ("items", b"null", {}, "expected an item"),
        ("items", ["a", None], {}, "not null"),
        ("items", {"item": "a", "weight": -1}, {}, "negative weight"),
        ("items", {"item": "a", "weight": 1e200}, {}, "above 1e100"),
        ("items", {"items": ["a"], "weights": [1, 2]}, {}, "1 items but 2 weights"),
        ("items", {"items": ["a"], "weight": 2}, {}, 'needs "item"'),
        ("items", b"1234", {"headers": [("content-type", b"npy")]}, "is for rows"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_an_unreadable_record_is_rejected_with_its_reason_and_little_memory(
    stream, value, options, reason
):
    read("rows", [{"indices": [], "values": [], "dim": 1}])  # Imports are not the record's cost.
    tracemalloc.start()
    found = read(stream, [value], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not found.columns
    assert reason in found.rejected[0][1]
    assert peak < 5_000_000


def test_good_records_between_bad_ones_and_tombstones_keep_their_order():
    values = [[n] if n % 7 else b"x" if n % 2 else None for n in range(100)]
    found = read("rows", values)
    (columns,) = found.columns
    assert dense(columns.values) == [[n] for n in range(100) if n % 7]
    assert columns.positions.tolist() == [n for n in range(100) if n % 7]
    assert [position for position, _ in found.rejected] == list(range(7, 100, 14))
    assert found.tombstones == 8


def test_an_empty_run_gives_nothing():
    assert read("rows", []) == ([], [], 0, 0, [])


def test_each_form_of_row_has_one_set_of_columns():
    forms = [[1, 2], {"row": [3, 4]}, [1, 2, 3], {"indices": [0], "values": [1], "dim": 2}]
    found = read("rows", [*forms * 20, {"row": [5, 6], "dim": 2}, [[7, 8], [9, 0]]])
    assert [columns.values.shape for columns in found.columns] == [(43, 2), (20, 3), (20, 2)]


SAMPLES = [
    ("rows", "json", encoded({"indices": [0, 3], "values": [1.5, 2], "dim": 4, "x": {"y": [1]}})),
    ("rows", "json", b"[[1.5, 2e3], [-3, 4]]"),
    ("rows", "msgpack", msgpack.packb({"row": [1.5, 2, -3], "x": {"y": [b"z"]}})),
    ("rows", "msgpack", msgpack.packb({"indices": [0, 3], "values": [1.5, 2], "dim": 4})),
    ("rows", "npy", npy(np.ones((2, 2), "<f4"))),
    ("rows", "float32", np.ones(3, "<f4").tobytes()),
    ("rows", "text", b"1.5, -2e3, 7"),
    ("items", "json", encoded({"items": ["é", 2], "weights": [1, 2.5]})),
    ("items", "msgpack", msgpack.packb({"items": ["é", 2, b"\xff"], "weights": [1, 2.5, 3]})),
    ("items", "text", "wörd".encode()),
]


def damage(rng, sample):
    data = bytearray(sample)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 1, 4, 99])] = rng.randbytes(rng.choice([0, 1, 1, 2]))
    return bytes(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("stream", "format", "sample"), SAMPLES, ids=range(len(SAMPLES)))
def test_damaged_bytes_are_rejected_or_give_what_a_sketch_accepts(stream, format, sample):
    rng = random.Random(sample)
    values = [damage(rng, sample) for _ in range(3000)]
    found = read(stream, values, format=format)
    assert found.columns
    assert found.rejected
    assert sum(len(c.positions) for c in found.columns) + len(found.rejected) == len(values)
    for columns in found.columns:
        sketch = parse_config({}).streams[stream].new_sketch()
        sketch.update(*columns.values) if stream == "items" else sketch.update(columns.values)
