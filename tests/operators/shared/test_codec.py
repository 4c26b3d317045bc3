import json
import struct
import tracemalloc
import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest

from sketchpipe.operators import SketchError, algorithms, create, loads

pytestmark = pytest.mark.filterwarnings("error")

every = pytest.mark.parametrize("algorithm", algorithms())

# Written by format version 1. These must load for ever: add to them, never rewrite them.
FORMATS = Path(__file__).parents[2] / "formats"
RELEASED = json.loads((FORMATS / "sketches_1.json").read_text())
RELEASED_LATER = json.loads((FORMATS / "sketches_1_more.json").read_text())
RELEASED_LATER |= json.loads((FORMATS / "sketches_1_covariance.json").read_text())

ODD_VALUES = [
    *(None, True, "", "fd", b"", [], [1], [[]], ["a", "a"], {}, {"size": 2}, {b"x": 1}),
    *(-1, 0, 1, 3, 2**31, 2**63 - 1, 2**64 - 1),
    *(-1.0, 0.0, 5e-324, 0.5, 1e100, 1e308, float("inf"), float("nan")),
    msgpack.ExtType(1, b"x"),
    msgpack.Timestamp(1),
]

SET = {"center": True, "seed": 1}


def example(algorithm):
    options = algorithms()[algorithm].options
    sketch = create(algorithm, 3, **{name: value for name, value in SET.items() if name in options})
    rows = np.random.default_rng(0).normal(size=(9, 4))
    sketch.update(rows if sketch.kind == "rows" else list("aaabbcccdde"))
    if algorithm == "sparse-fd":
        sketch.update([0, 2, 0, 1])  # Stays in the buffer.
    return sketch


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def written(fields):
    """Bytes with a right checksum, as a writer in another language would make them."""
    fields = {name: value for name, value in fields.items() if name != "crc32"}
    return sealed(msgpack.packb({**fields, "crc32": bytes(4)})[:-4])


def refused_or_usable(data):
    try:
        sketch = loads(data)
    except SketchError:
        return "refused"
    assert np.isfinite(sketch.error_bound or 0)
    if sketch.kind == "rows":
        assert all(np.isfinite(part).all() for part in sketch.spectrum())
    else:
        assert all(entry.lower <= entry.upper for entry in sketch.top())
    if sketch.streaming and sketch.count < 2**61:
        sketch.merge(sketch)
        assert np.isfinite(sketch.error_bound or 0)
    return "usable"


@pytest.mark.parametrize("algorithm", RELEASED)
def test_released_bytes_still_load(algorithm):
    sketch = loads(bytes.fromhex(RELEASED[algorithm]))
    assert sketch.algorithm == algorithm
    if sketch.kind == "rows":
        assert (sketch.count, sketch.total_weight, sketch.mean.tolist()) == (2, 50, [1.5, 2, 2.5])
        kept = sketch.matrix()
        assert (kept**2).sum() == pytest.approx(25 if sketch.settings["center"] else 50)
    else:
        assert (sketch.count, sketch.error_bound, sketch.top(1)) == (4, 1, [("é", 5, 5, 5)])


@pytest.mark.parametrize("algorithm", RELEASED_LATER)
def test_bytes_of_the_later_algorithms_load_and_give_the_same_answers(algorithm):
    released = RELEASED_LATER[algorithm]
    sketch = loads(bytes.fromhex(released["bytes"]))
    assert (sketch.algorithm, sketch.count) == (algorithm.split()[0], released["count"])
    assert sketch.error_bound == pytest.approx(released["error_bound"])
    if sketch.kind == "rows":
        kept = sketch.matrix()
        assert kept.T @ kept == pytest.approx(np.array(released["product"]), abs=1e-9)
        assert sketch.shift == pytest.approx(released["shift"])
    else:
        assert {item: sketch.estimate(item) for item in "aébcd"} == released["estimates"]


def test_every_algorithm_has_released_bytes():
    assert {name.split()[0] for name in RELEASED | RELEASED_LATER} == algorithms().keys()


def test_the_documented_layout_is_enough_to_read_a_sketch():
    sketch = example("lean-fd")
    fields = msgpack.unpackb(sketch.to_bytes())
    assert written(fields) == sketch.to_bytes()
    kept = np.frombuffer(fields["matrix"], "<f8").reshape(fields["rows"], fields["dim"])
    assert (kept == sketch.matrix()).all()
    centring = fields["slip"] * (2 * fields["norm"] + fields["slip"])
    assert fields["error"] + centring == sketch.error_bound

    sketch = example("space-saving")
    fields = msgpack.unpackb(sketch.to_bytes())
    seen, excess = (np.frombuffer(fields[name], "<f8") for name in ("seen", "excess"))
    bounds = list(zip(seen, excess + fields["floor"], strict=True))
    assert bounds == [sketch.bounds(item) for item in fields["items"]]


@every
def test_any_cut_extension_or_flipped_bit_is_refused(algorithm):
    data = example(algorithm).to_bytes()
    for at in range(len(data)):
        flipped = bytearray(data)
        flipped[at] ^= 1 << at % 8
        for damaged in (data[:at], data + data[: at + 1], flipped):
            with pytest.raises(SketchError):
                loads(damaged)


@every
def test_wrong_fields_under_a_right_checksum_are_refused_or_harmless(algorithm):
    fields = msgpack.unpackb(example(algorithm).to_bytes())
    outcomes = set()
    for name in fields.keys() - {"crc32"}:
        with pytest.raises(SketchError, match=name):
            loads(written({key: value for key, value in fields.items() if key != name}))
        for value in ODD_VALUES:
            outcomes.add(refused_or_usable(written({**fields, name: value})))
    for name in fields["settings"]:
        for value in ODD_VALUES:
            settings = {**fields["settings"], name: value}
            outcomes.add(refused_or_usable(written({**fields, "settings": settings})))
    assert outcomes == {"refused", "usable"}


@every
def test_random_changes_under_a_right_checksum_are_refused_or_harmless(algorithm):
    rng = np.random.default_rng(0)
    original = np.frombuffer(example(algorithm).to_bytes()[:-4], np.uint8)
    outcomes = set()
    for changes in rng.integers(1, 4, 600):
        body = original.copy()
        body[rng.integers(len(body), size=changes)] = rng.integers(256, size=changes)
        outcomes.add(refused_or_usable(sealed(body.tobytes())))
    assert outcomes == {"refused", "usable"}


def test_declared_lengths_reserve_no_memory():
    rows = msgpack.unpackb(example("fd").to_bytes())
    huge = {"settings": {**rows["settings"], "size": 4096}, "count": 9999, "rows": 4096}
    claims = [
        *(bytes([marker]) + b"\x7f\xff\xff\xff" for marker in b"\xc6\xc9\xdb\xdd\xdf"),
        b"\xdc\x4e\x20" * 500 + bytes(20_000),  # Nested lists, each as long as the input.
        b"\x91" * 20_000,
        written({**rows, **huge}),
        written({**rows, **huge, "dim": 2**20}),
    ]
    tracemalloc.start()
    try:
        for data in claims:
            with pytest.raises(SketchError):
                loads(data)
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("algorithm", "change", "cause"),
    [
        ("fd", {"version": 2}, "format version 2"),
        ("fd", {"extra": 1}, "unknown field 'extra'"),
        ("fd", {"settings": {"size": 3}}, "setting is missing"),
        ("fd", {"mean": np.full(4, np.nan).tobytes()}, "mean has a value out of range"),
        ("fd", {"matrix": np.full(12, 1e9).tobytes()}, "outweighs"),
        ("covariance", {"triangle": np.full(10, 1e9).tobytes()}, "outweighs"),
        ("covariance", {"triangle": np.tile([0.1, 0.5], 5).tobytes()}, "not that of a product"),
        ("covariance", {"boosted": b"\0\2\0\0"}, "not a flag"),
        ("hashing", {"generator": b"short"}, "generator"),
        ("varopt", {"sampled": bytes(96)}, "sampled row is zero"),
        ("sparse-fd", {"held_indices": struct.pack("<2i", 1, 4)}, "out of range"),
        ("sparse-fd", {"held_indices": struct.pack("<2i", 3, 1)}, "out of order"),
        ("count-min", {"cells": bytes(120)}, "does not sum"),
        ("space-saving", {"items": ["a", "b", "a"]}, "listed twice"),
        ("space-saving", {"items": ["a", "b", 3]}, "not text"),
        ("space-saving", {"seen": np.full(3, 9.0).tobytes()}, "outweigh"),
    ],
)
def test_a_refusal_names_its_cause(algorithm, change, cause):
    with pytest.raises(SketchError, match=cause):
        loads(written(msgpack.unpackb(example(algorithm).to_bytes()) | change))


def test_only_bytes_are_loaded():
    assert loads(memoryview(example("fd").to_bytes())).count == 9
    with pytest.raises(SketchError, match="not str"):
        loads("text")
