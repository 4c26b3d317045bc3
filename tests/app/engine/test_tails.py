"""What a checkpoint appends, and when it folds."""

from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._state.folding import merge_shards
from sketchpipe.app._state.stored import open_shard
from sketchpipe.operators import algorithms, loads
from sketchpipe.schemas.config import Limits
from support.records import npy
from support.shards import stored_snapshots
from support.simulation.bench import Bench

STREAMING = [name for name, cls in algorithms().items() if cls.streaming]
FULL_BYTES = 8192  # Of a tail whose sketch is small.


def stored(bench, key, window=None):
    return bench.store.read(bench.partition, [(key, window)])[0]


def sketch_of(bench, key):
    name = bench.partition.name((key, None))
    return loads(stored_snapshots(bench.store, bench.partition)[name].sketch)


def test_a_quiet_key_is_neither_read_nor_kept_in_memory():
    calls = Counter()
    bench = Bench("rows", row_field=["x", "y"])
    bench.hook = lambda point: calls.update([point])
    bench.restart()
    for number in range(3):
        bench.send("a", {"x": number, "y": 1}).work(emit=False)
    assert (stored(bench, "a").sketch, stored(bench, "a").tail_count) == (None, 3)
    assert calls["before read"] + calls["before peek"] + calls["before claim_dims"] == 0
    assert len(bench.worker.engine.owned[bench.partition].shards) == 0
    assert bench.work().subscriber_counts() == {"a": 3}


def test_a_full_tail_is_folded_also_after_a_restart():
    bench, sizes = Bench("rows", size=2), []
    for _ in range(30):
        bench.restart().send("a", np.ones((50, 4)).tolist()).work()
        sizes.append(len(stored(bench, "a").tail))
    assert FULL_BYTES / 2 < max(sizes) < FULL_BYTES
    assert bench.counts() == bench.subscriber_counts() == {"a": 1500}


def test_a_tail_stays_within_its_cap_when_there_is_no_time_to_fold():
    bench, sizes = Bench("rows", size=2).work(), []
    engine = bench.worker.engine
    for _ in range(30):
        bench.send("a", np.ones((200, 4)).tolist())
        engine.take(bench.worker.consumer.fetch(bench.source, 9))
        engine.checkpoint()
        sizes.append(len(stored(bench, "a").tail))
    assert 2 * FULL_BYTES <= max(sizes) < 3 * FULL_BYTES
    assert bench.counts() == {"a": 6000}


def test_sparse_rows_fill_a_tail_as_dense_ones_would():
    bench = Bench("rows", size=2)
    bench.send("a", *[{"indices": [7], "values": [1], "dim": 1000}] * 30).work()
    assert (stored(bench, "a").tail, bench.counts()) == (b"", {"a": 30})


def test_a_closed_window_is_folded_if_that_saves_room():
    bench = Bench("rows", size=2, window="1m")
    bench.send("long", np.ones((50, 4)).tolist(), timestamp=60_000)
    bench.send("short", [1, 2, 3, 4], timestamp=60_000).work()
    assert stored(bench, "long", 60_000).tail_count == 50
    bench.send("short", [1, 2, 3, 4], timestamp=120_000).work()
    assert [stored(bench, key, 60_000).tail_count for key in ("long", "short")] == [0, 1]
    assert len(bench.worker.engine.owned[bench.partition].shards) == 0


def test_folding_waits_for_the_end_of_a_backlog_even_under_another_worker():
    bench = Bench("rows", size=2, window="1m").work()
    bench.send("a", np.ones((50, 4)).tolist(), timestamp=60_000)
    bench.send("a", *[[1, 2, 3, 4]] * 9, timestamp=120_000)
    engine, paces = bench.worker.engine, []
    for _ in range(3):
        engine.take(bench.worker.consumer.fetch(bench.source, 2))
        bench.now += 1.1
        engine.tick()
        paces.append(engine.meter.pace)
    assert (paces, stored(bench, "a", 60_000).tail_count) == ([Pace.BEHIND] * 3, 50)
    engine.take(bench.worker.consumer.fetch(bench.source, 9))
    assert engine.meter.pace is Pace.KEEPING_UP
    assert stored(bench.restart().work(), "a", 60_000).tail_count == 0
    bench.worker.engine.tick()
    assert bench.worker.engine.meter.pace is Pace.IDLE


def test_the_end_of_a_backlog_is_checkpointed_without_the_long_pause(monkeypatch):
    bench = Bench().work().send("a", *"abcdef")
    engine, write = bench.worker.engine, bench.store.checkpoint

    def slow_write(*arguments):
        bench.now += 3
        return write(*arguments)

    monkeypatch.setattr(bench.store, "checkpoint", slow_write)
    counts = []
    for _ in range(3):
        engine.take(bench.worker.consumer.fetch(bench.source, 2))
        bench.now += 1.1
        engine.tick()
        counts.append(bench.counts()["a"])
    assert counts == [2, 2, 6]


def test_the_sketches_that_an_upgrade_moves_count_as_memory():
    bench, moved = Bench(size=100), []
    for key in range(200):
        bench.send(str(key), [f"item {number}" for number in range(100)])
    bench.work().store.as_format_1()
    bench.config = replace(bench.config, limits=Limits(memory=200_000))
    checkpoint = bench.store.checkpoint

    def measured(partition, expected, head, changes):
        moved.append(sum(len(old.sketch) for old in bench.store.read(partition, [*changes.added])))
        return checkpoint(partition, expected, head, changes)

    bench.store.checkpoint = measured
    for key in range(200):
        bench.send(str(key), "x")
    assert set(bench.restart().work().counts().values()) == {101}
    assert max(moved) < 150_000 < sum(moved) / 3


def test_a_shard_keeps_its_dimension_though_the_claim_is_lost():
    bench = Bench("rows").send("a", [1, 2]).work()
    bench.store.forget_dims("rows")
    assert bench.restart().send("a", [1, 2, 3], [3, 4]).work().counts() == {"a": 2}
    assert "wrong dimension" in bench.kafka.dead_letters[0][3]


def test_a_new_key_takes_the_dimension_of_its_first_record_in_any_window():
    bench = Bench("rows", window="1m").send("b", [1], timestamp=0)
    bench.send("a", [1, 2], timestamp=60_000).send("a", [1], [2], timestamp=0)
    assert bench.work().counts() == {("b", 0): 1, ("a", 60_000): 1}


@pytest.mark.parametrize("algorithm", STREAMING)
def test_every_algorithm_counts_exactly_through_tails_folds_and_merges(algorithm):
    kind, rng = algorithms()[algorithm].kind, np.random.default_rng(0)
    bench, sent = Bench(kind, algorithm=algorithm, size=4), []
    for turn, count in enumerate([3, 90, 90, 2000, 5, 90, 90, 90, 1]):
        values = rng.integers(-9, 9, (count, 6)) if kind == "rows" else rng.zipf(1.5, 8 * count)
        sent.append(values)
        bench.send("ab"[turn % 3 == 2], values.tolist()).work()
    ids = bench.store.shard_ids(bench.partition)
    shards = bench.store.read(bench.partition, ids)
    assert any(shard.sketch and shard.tail for shard in shards)
    opened = map(open_shard, map(bench.partition.name, ids), shards)
    merged = merge_shards(opened, bench.store.head(bench.partition).new_sketch)
    sent = np.concatenate(sent)
    assert merged.count == sum(bench.subscriber_counts().values()) == len(sent)
    if kind == "items":
        for item, count in Counter(sent.tolist()).items():
            lower, upper = merged.bounds(item)
            assert lower <= count <= upper
    else:
        assert merged.total_weight == pytest.approx((sent**2).sum())
        if merged.error_bound is not None:
            kept = merged.matrix()
            assert np.linalg.norm(sent.T @ sent - kept.T @ kept, 2) <= merged.error_bound


def test_a_busy_keys_bound_does_not_grow_with_the_number_of_checkpoints():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(6000, 128)) * (0.3 + 3 / np.arange(1, 129))
    bench = Bench("rows", size=8, format="npy")
    for block in np.split(rows, 200):
        bench.send("a", npy(block)).work(emit=False)
    sketch = sketch_of(bench, "a")
    error = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
    assert error <= sketch.error_bound <= 2 * error
