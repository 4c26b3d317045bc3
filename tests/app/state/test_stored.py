import random
import zlib

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.sparse import csr_array

from sketchpipe.app._state.stored import Stamp, Stored, open_shard
from sketchpipe.app._state.tails import read_tail, writer
from sketchpipe.schemas._records import Items
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import ShardName

NAME = ShardName("s", "k", 0)
ROWS = np.array([[1.1, 0, 2], [0, 0, 0], [0, -3, 0], [4, 5, 6]])


def tail_of(*runs):
    tail = bytearray()
    for values, start, end in runs:
        writer(values)(tail, start, end)
    return bytes(tail)


def test_rows_keep_their_type_and_every_bit():
    singles = ROWS.astype("f4")
    tail = tail_of(
        (ROWS, 0, 1),
        (csr_array(ROWS), 1, 3),
        (singles, 0, 2),
        (ROWS, 3, 4),
        (csr_array(ROWS), 0, 1),
    )
    doubles, floats, sparse = read_tail(tail, 3)
    assert (doubles.dtype, doubles.tolist()) == ("f8", ROWS[[0, 3]].tolist())
    assert (floats.dtype, floats.tolist()) == ("f4", singles[:2].tolist())
    assert sparse.toarray().tolist() == ROWS[[1, 2, 0]].tolist()


def test_items_without_a_weight_weigh_1_among_those_with_one():
    plain, weighted = Items(["a", "é\0", ""], None), Items(["b", "c"], [0.0, 2.5])
    assert read_tail(tail_of((plain, 0, 2), (plain, 2, 3)), 0) == [plain]
    mixed = tail_of((plain, 0, 1), (weighted, 1, 2), (plain, 1, 3))
    assert read_tail(mixed, 0) == [(["a", "c", "é\0", ""], [1, 2.5, 1, 1])]


@pytest.fixture
def stored():
    tail = tail_of((ROWS, 0, 2), (csr_array(ROWS), 2, 4))
    return Stored(Stamp(5, 6, 7).to_bytes(), None, 3, tail, 4, zlib.adler32(tail))


def test_any_changed_byte_of_a_stamp_or_a_tail_is_damage(stored):
    assert open_shard(NAME, stored).count == 4
    for field in ("stamp", "tail"):
        for at in range(len(data := getattr(stored, field))):
            changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
            with pytest.raises(DamagedError, match="checksum"):
                open_shard(NAME, replace(stored, **{field: changed}))


@pytest.mark.parametrize("change", [{"dim": 0}, {"dim": 2}, {"tail_count": 5}, {"sketch": b""}])
def test_a_wrong_dimension_or_count_or_a_lost_sketch_is_damage(stored, change):
    with pytest.raises(DamagedError, match="key 'k' of stream s"):
        open_shard(NAME, replace(stored, **change))


def test_rubbish_with_a_right_checksum_raises_nothing_but_damage(stored):
    rng, refused = random.Random(0), 0
    for _ in range(2000):
        tail = bytearray(stored.tail)
        tail[rng.randrange(len(tail))] = rng.randrange(256)
        try:
            open_shard(NAME, replace(stored, tail=bytes(tail), tail_checksum=zlib.adler32(tail)))
        except DamagedError:
            refused += 1
    assert refused > 500
