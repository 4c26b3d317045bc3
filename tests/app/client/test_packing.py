import io

import msgpack
import numpy as np
import pytest

from sketchpipe.app.client import RecordError, _packing
from sketchpipe.app.client._groups import Groups
from sketchpipe.app.client._packing import Room

ROOM = Room(target=2000, limit=5000)


def rows_packed(rows):
    packed = _packing.pack_rows(rows, Groups(None, [len(rows)], [None], [0]), ROOM)
    return [(record.value, record.held) for record in packed.records]


def items_packed(items, weights=None):
    packed = _packing.pack_items(items, weights, Groups(None, [len(items)], [None], [0]), ROOM)
    return [(record.value, record.held) for record in packed.records]


@pytest.mark.parametrize(
    ("given", "sent"), [("<f4", "<f4"), (">f4", "<f4"), ("f2", "<f8"), ("u1", "<f8"), ("f8", "<f8")]
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_numpy_reads_back_every_row_from_records_within_the_target(given, sent, order):
    rows = np.random.default_rng(1).integers(0, 200, (301, 7)).astype(given, order=order)
    records = rows_packed(rows)
    blocks = [np.load(io.BytesIO(value)) for value, _ in records]
    assert np.array_equal(np.vstack(blocks), rows)
    assert {block.dtype.str for block in blocks} == {sent}
    assert [count for _, count in records] == [len(block) for block in blocks]
    assert 0.9 * ROOM.target < max(len(value) for value, _ in records) <= ROOM.target


def test_a_row_above_the_target_goes_alone_and_one_above_the_limit_is_refused():
    assert [count for _, count in rows_packed(np.ones((3, 500)))] == [1, 1, 1]
    with pytest.raises(RecordError, match=r"max\.message\.bytes"):
        rows_packed(np.ones((3, 700)))


@pytest.mark.parametrize("seed", range(5))
def test_items_of_uneven_size_keep_their_order_and_weights(seed):
    random = np.random.default_rng(seed)
    items = ["é" * min(int(n), 2000) for n in random.zipf(1.7, 3000)]
    weights = random.random(len(items))
    found_items, found_weights = [], []
    for value, count in items_packed(items, weights):
        record = msgpack.unpackb(value)
        assert len(record["items"]) == len(record["weights"]) == count
        assert len(value) <= (ROOM.limit if count == 1 else ROOM.target)
        found_items += record["items"]
        found_weights += record["weights"]
    assert (found_items, found_weights) == (items, weights.tolist())


def test_items_without_weights_are_a_plain_list():
    ((value, count),) = items_packed(["a", "b"])
    assert (msgpack.unpackb(value), count) == (["a", "b"], 2)


def test_a_last_item_that_cannot_fit_is_refused_before_any_record_is_given_out():
    with pytest.raises(RecordError, match="one item takes"):
        items_packed(["a"] * 5000 + ["x" * 6000])
