"""The limits on what a worker holds in memory and sends at once."""

import numpy as np
import pytest
from msgspec.structs import replace

from sketchpipe.app._engine import emitter
from sketchpipe.app._engine.cache import Loaded, ShardCache
from sketchpipe.operators import create
from sketchpipe.operators._accumulator import Accumulator
from sketchpipe.schemas.config import Limits
from support.simulation.bench import Bench

ROWS = np.random.default_rng(0).normal(size=(40, 50))


def test_unchanged_sketches_are_dropped_to_fit_the_memory_limit():
    # Scoring keeps each key's sketch in memory.
    bench = Bench("rows", size=8, anomaly_threshold=1e9)
    bench.config = replace(bench.config, limits=Limits(memory=300_000))
    bench.restart()
    for key in range(60):
        bench.send(str(key), ROWS.tolist()).work(emit=False)
    shards = bench.worker.engine.owned[bench.partition].shards
    assert 0 < len(shards.cache) < 60
    assert shards.clean_bytes <= 300_000
    assert bench.counts() == dict.fromkeys(map(str, range(60)), 40)


@pytest.mark.parametrize("change", ["add", "replace"])
def test_a_changed_sketch_is_charged_its_new_size(change):
    cache, shard, full = ShardCache(), ("k", None), create("fd", size=8)
    cache.keep(shard, Loaded(Accumulator(create("fd", size=8)), covered=0, window_ms=0))
    full.update(ROWS)
    for _ in range(2):
        cache.add(shard, [ROWS], len(ROWS)) if change == "add" else cache.replace(shard, full)
        assert (cache.clean_bytes, cache.changed_bytes) == (0, cache.get(shard).nbytes)
        assert cache.changed_bytes > cache.get(shard).accumulator.nbytes >= ROWS[:8].nbytes


def test_a_step_of_snapshots_ends_at_its_size_limit_and_the_rest_follow(monkeypatch):
    bench = Bench("rows", size=8)
    for key in "abcde":
        bench.send(key, ROWS[:8].tolist())
    bench.work(emit=False)
    monkeypatch.setattr(emitter, "_STEP_BYTES", ROWS[:12].nbytes)
    sender, sent = emitter.Emitter(bench.store, bench.kafka), []
    while not sender.step(bench.partition).finished:
        sent.append(len(bench.kafka.snapshots))
    assert sent == [2, 4, 5]
    assert bench.subscriber_counts() == dict.fromkeys("abcde", 8)
