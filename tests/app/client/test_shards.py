import itertools

import pytest

from sketchpipe.app.client import ConflictError, RecordError
from sketchpipe.app.client._shards import Shards
from sketchpipe.operators import create
from sketchpipe.schemas.snapshots import ShardName, Snapshot


def record(version, data, partition=0, key="k", stream="s", algorithm="space-saving"):
    """A snapshot of a sketch of `data`; with None, a tombstone; with bytes, those as the sketch."""
    shard = ShardName(stream, key, partition)
    value = None
    if isinstance(data, list):
        sketch = create(algorithm, size=4)
        sketch.update(data)
        data = sketch.to_bytes()
    if data is not None:
        fields = shard._asdict() | {"version": version, "offset": 1, "time_ms": 1, "sketch": data}
        value = Snapshot(**fields).to_bytes()
    return shard.to_bytes(), value, str(version).encode()


def test_any_order_and_any_repeats_end_at_the_highest_version_of_each_shard():
    records = [
        record(1, ["a"]),
        record(2, ["a", "a"]),
        record(1, ["a", "b"], partition=1),
        record(3, ["c"], partition=2),
        record(3, None, partition=2),
    ]
    for order in itertools.permutations(records):
        shards = Shards()
        for each in order:
            shards.apply(*each)
        assert [shards.apply(*each) for each in order] == [None] * len(order)
        merged = shards.sketch("s", "k")
        assert (merged.count, merged.bounds("a"), merged.bounds("c")) == (4, (3, 3), (0, 0))


def test_an_update_has_the_whole_key_as_it_stood_then():
    shards = Shards()
    shards.apply(*record(1, ["a"]))
    update = shards.apply(*record(5, ["b", "b"], partition=3))
    shards.apply(*record(2, ["a"] * 9))
    assert (update.stream, update.key, update.shard.partition, update.version) == ("s", "k", 3, 5)
    assert update.sketch.count == 3


def test_changing_a_returned_sketch_does_not_change_the_subscription():
    shards = Shards()
    shards.apply(*record(1, ["a"])).sketch.update(["x"])
    shards.sketch("s", "k").update(["x"])
    assert shards.sketch("s", "k").count == 1


def test_a_key_goes_with_its_last_shard_and_returns_with_a_higher_version():
    shards = Shards()
    shards.apply(*record(4, ["a"]))
    shards.apply(*record(4, ["b"], partition=1))
    assert shards.apply(*record(3, None)) is None
    assert shards.apply(*record(4, None)).sketch.count == 1
    assert shards.apply(*record(6, None, partition=1)).sketch is None
    assert (shards.keys("s"), shards.sketch("s", "k")) == ([], None)
    assert shards.apply(*record(6, ["b"], partition=1)) is None
    assert shards.apply(*record(7, ["b"], partition=1)).sketch.count == 1


@pytest.mark.parametrize(
    "bad",
    [
        (None, b"", b"9"),
        (b"junk", record(9, ["a"])[1], b"9"),
        (record(9, None)[0], b"junk", b"9"),
        (record(9, None)[0], record(9, ["a"], key="other")[1], b"9"),
        (record(9, None)[0], None, None),
        (record(9, None)[0], None, b"nine"),
        record(9, b"not a sketch"),
    ],
)
def test_an_unreadable_record_changes_nothing(bad):
    shards = Shards()
    shards.apply(*record(1, ["a"]))
    with pytest.raises(RecordError):
        shards.apply(*bad)
    assert shards.sketch("s", "k").count == 1
    assert shards.apply(*record(2, ["a", "a"])).sketch.count == 2


def test_other_streams_are_passed_over_unread():
    shards = Shards("s")
    assert shards.apply(*record(1, b"not a sketch", stream="other")) is None
    shards.apply(*record(1, ["a"]))
    assert (shards.keys("s"), shards.keys("other")) == (["k"], [])


def test_shards_of_different_dimensions_fail_only_when_merged_and_name_the_key():
    shards = Shards()
    shards.apply(*record(1, [[1.0, 2.0]], algorithm="fd"))
    update = shards.apply(*record(1, [[1.0, 2.0, 3.0]], partition=1, algorithm="fd"))
    with pytest.raises(ConflictError, match="key 'k' of stream s"):
        _ = update.sketch
