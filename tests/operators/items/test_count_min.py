import hashlib
import math
from collections import Counter

import msgpack
import numpy as np
import pytest

from sketchpipe.operators import SketchError, create, merge_all

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = (np.random.default_rng(0).zipf(1.2, 20_000) % 3000).tolist()


def sketch_of(items, size=64, **settings):
    sketch = create("count-min", size, **settings)
    sketch.update(items)
    return sketch


def excesses(sketch):
    return np.array([sketch.estimate(item) - count for item, count in Counter(ITEMS).items()])


@pytest.mark.parametrize("depth", [1, 3])
def test_estimates_are_never_under_and_seldom_past_the_bound(depth):
    sketch = sketch_of(ITEMS, depth=depth)
    over = excesses(sketch)
    assert over.min() >= 0
    assert (over > sketch.error_bound).mean() <= sketch.failure_probability == math.exp(-depth)
    assert sketch.error_bound == pytest.approx(math.e * len(ITEMS) / 64)


def test_the_error_falls_at_least_in_step_with_the_size():
    assert excesses(sketch_of(ITEMS, 256)).mean() < excesses(sketch_of(ITEMS, 32)).mean() / 8


def test_merged_shards_estimate_as_one_sketch_does():
    shards = [create("count-min", 64).spawn(bytes([at])) for at in range(4)]
    for at, shard in enumerate(shards):
        shard.update(ITEMS[at::4])
    assert (excesses(merge_all(shards)) == excesses(sketch_of(ITEMS))).all()


def test_different_hashes_do_not_merge():
    with pytest.raises(SketchError, match="different seed"):
        sketch_of("a", seed=1).merge(sketch_of("a", seed=2))


def test_items_that_collide_in_one_row_part_in_the_others():
    one_row, all_rows = sketch_of("a", 16, depth=1), sketch_of("a", 16)
    colliding = [item for item in range(300) if one_row.estimate(item)]
    assert len(colliding) > 5
    assert not any(map(all_rows.estimate, colliding))


def test_the_hash_is_the_documented_one_and_so_the_same_in_every_process():
    fields = msgpack.unpackb(sketch_of("é", seed=7).to_bytes())
    digest = hashlib.shake_128((7).to_bytes(8, "little") + "é".encode()).digest(40)
    cells = np.frombuffer(fields["cells"], "<f8").reshape(5, 64)
    assert cells.argmax(axis=1).tolist() == (np.frombuffer(digest, "<u8") % 64).tolist()
