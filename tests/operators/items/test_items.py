from collections import Counter

import numpy as np
import pytest

from sketchpipe.operators import SketchError, as_text, create, loads

pytestmark = [pytest.mark.filterwarnings("error")]


@pytest.fixture(params=["misra-gries", "space-saving"])
def sketch_of(request):
    def build(items, weights=None, size=10):
        sketch = create(request.param, size)
        sketch.update(items, weights)
        return loads(sketch.to_bytes())

    return build


def test_weight_and_bounds_survive_though_no_counter_does():
    sketch = create("misra-gries", 2)
    sketch.update(["a", "b", "c"])
    merged = create("misra-gries", 2)
    merged.merge(loads(sketch.to_bytes()))
    assert (merged.top(5), merged.total_weight, merged.bounds("a")) == ([], 3, (0, 1))


def test_merging_tables_with_room_to_spare_is_exact(sketch_of):
    sketch = sketch_of("b")
    sketch.merge(sketch_of("a"))
    assert sketch.error_bound == 0
    assert sketch.top(5) == [("a", 1, 1, 1), ("b", 1, 1, 1)]
    assert sketch.bounds("c") == (0, 0)


def test_a_heavy_latecomer_is_first(sketch_of):
    sketch = sketch_of(["a", "b"], size=2)
    sketch.update("c", 1000)
    assert sketch.top(1) == [("c", 1000, 1000, 1000)]


def test_large_weights_are_exact(sketch_of):
    sketch = sketch_of(["a", "a", "b"], [2**32 - 1, 1, 10**12])
    assert (sketch.bounds("a"), sketch.bounds("b")) == ((2**32, 2**32), (10**12, 10**12))


def test_halves_are_exact_and_tenths_get_an_allowance(sketch_of):
    assert sketch_of(["a", "a"], [2.5, 0.25]).bounds("a") == (2.75, 2.75)
    lower, upper = sketch_of(["a"] * 10, [0.1] * 10).bounds("a")
    assert 1 - 1e-13 < lower < 1 < upper < 1 + 1e-13


def test_bounds_hold_where_floats_stop_counting(sketch_of):
    sketch = sketch_of("a", 2**53)
    for _ in range(50):
        sketch.update("a")
    lower, upper = sketch.bounds("a")
    assert lower <= 2**53 + 50 <= upper


@pytest.mark.parametrize("weight", [5e-324, 1e-170, 1e100])
def test_extreme_weights_are_accepted(sketch_of, weight):
    lower, upper = sketch_of(["a", "a"], [weight, weight]).bounds("a")
    assert 0 < lower <= 2 * weight <= upper


def test_a_zero_weight_counts_but_takes_no_counter(sketch_of):
    sketch = sketch_of(["a", "b"], [0, 2], size=1)
    assert (sketch.count, sketch.error_bound, sketch.top(5)) == (2, 0, [("b", 2, 2, 2)])
    assert sketch_of("a", 0).count == 1


def test_misra_gries_is_never_over_and_space_saving_never_under():
    items = (np.random.default_rng(0).zipf(1.3, 5000) % 200).tolist()
    under, over = create("misra-gries", 16), create("space-saving", 16)
    for start in range(0, 5000, 50):
        under.update(items[start : start + 50])
        over.update(items[start : start + 50])
    assert len(over.top()) == 16
    for item, count in Counter(items).items():
        assert under.estimate(item) <= count <= over.estimate(item)


@pytest.mark.parametrize(
    ("items", "weights", "cause"),
    [
        (["a", "b", "c"], [1, -1, 1], "weight 1 is -1"),
        (["a", "b", "c"], [1, np.nan, 1], "weight 1 is nan"),
        (["a", "b"], [1, 1e160], "weight 1 is"),
        (["a", "b"], [1], "expected 2 weights"),
        (["a"], ["1"], "real numbers"),
        (["a", None, "c"], None, "not NoneType"),
        (["a", ["b"]], None, "not list"),
        ([1, True], None, "not bool"),
        ([1, 1.0], [1, 1], "not float"),
        ([10**5000], None, "too many digits"),
        ({"a": 2}, None, "mapping"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_batch_with_one_bad_entry_is_refused_whole(sketch_of, items, weights, cause):
    sketch = sketch_of("a")
    before = sketch.to_bytes()
    with pytest.raises(SketchError, match=cause):
        sketch.update(items, weights)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("word", "word"),
        ("", ""),
        (-7, "-7"),
        (np.uint8(7), "7"),
        ("é".encode(), "é"),
        (bytearray(b"\xff\x00"), "0xff00"),
        ("\ud800", "0xeda080"),
    ],
    ids=ascii,
)
def test_every_item_becomes_text(sketch_of, value, text):
    assert as_text(value) == text
    assert sketch_of(value).top(1) == [(text, 1, 1, 1)]
    assert sketch_of([value, text], [1, 2]).bounds(value) == (3, 3)


def test_arrays_and_generators_are_batches(sketch_of):
    expected = sketch_of(["1", "2", "1"]).to_bytes()
    assert sketch_of(np.array([1, 2, 1])).to_bytes() == expected
    assert sketch_of(np.array(["1", "2", "1"])).to_bytes() == expected
    assert sketch_of(iter("121"), iter([1, 1, 1])).to_bytes() == expected


def test_heavy_hitters_are_strictly_above_the_share_as_written(sketch_of):
    sketch = sketch_of(["a", "b", "c"], [29, 30, 41])
    for mode in ("no-false-negatives", "no-false-positives"):
        assert [entry.item for entry in sketch.heavy_hitters(0.29, mode)] == ["c", "b"]
    assert sketch_of([]).heavy_hitters(0.5) == []


def test_a_doubtful_item_is_listed_only_for_no_false_negatives(sketch_of):
    sketch = sketch_of(["a", "b", "c"], [5, 2, 2], size=2)
    sketch.update("d", 3)
    assert [entry.item for entry in sketch.heavy_hitters(0.35)] == ["a", "d"]
    assert sketch.heavy_hitters(0.35, "no-false-positives") == [("a", 5, 5, 5)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.01,), "share of up to 0.25, .* size 100"),
        ((0,), "share must be"),
        ((float("nan"),), "share must be"),
        ((0.5, "both"), "mode must be"),
    ],
)
def test_heavy_hitters_refuses_what_it_cannot_promise(sketch_of, arguments, cause):
    with pytest.raises(SketchError, match=cause):
        sketch_of(list("abcd"), size=2).heavy_hitters(*arguments)
