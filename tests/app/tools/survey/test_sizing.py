"""The estimate of Redis's size, beside what a real Redis then takes."""

import re

import numpy as np
import pytest

from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.survey.sizing import redis_size
from sketchpipe.app._tools.survey.trial import run_trial
from support.simulation.bench import Bench

START = 1_700_002_800_000


@pytest.mark.parametrize("coarsen", [{}, {"coarsen": {"10m": "10m"}}], ids=["plain", "coarsened"])
def test_it_is_within_a_factor_of_two(pipeline, coarsen):
    bench, rng = (
        Bench("rows", size=8, window="1m", retention="1h", **coarsen),
        np.random.default_rng(0),
    )
    bench.store = RedisStore(pipeline(brokers="unused").config)
    for number, row in enumerate(rng.normal(size=(8000, 64)).tolist()):
        bench.send(f"k{rng.zipf(1.5) % 40}", row, timestamp=START + 600 * number)
    bench.restart().work(emit=False).work(emit=False)
    with bench.store.connection.use() as client:
        keys = bench.store.keys(bench.partition)
        taken = sum(client.memory_usage(key, samples=0) or 0 for key in keys)

    sample = [bench.kafka.records[bench.source][-500:]]
    stream = bench.config.streams["rows"]
    text = redis_size(stream, run_trial(stream, bench.config.limits, sample, None).columns)
    estimate = 1e6 * float(re.search(r"hold about ([\d.]+) MB", text)[1])
    assert taken / 2 < estimate < 2 * taken
