"""Where a stream begins, and streams that share a topic at different offsets."""

import pytest
from msgspec.structs import replace

from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from support.simulation.bench import Bench


@pytest.mark.parametrize(
    ("start", "counted"),
    [("earliest", "abc"), ("latest", "c"), ("1h", "bc"), ("2027-01-15T07:30Z", "bc")],
)
def test_start_applies_once_and_not_to_a_partition_that_is_added_later(start, counted):
    bench = Bench(start=start)
    now_ms = int(bench.now * 1000)
    bench.send("a", "x", timestamp=now_ms - 7_200_000).send("b", "x", timestamp=now_ms - 60_000)
    bench.work().send("c", "x", timestamp=now_ms)
    assert bench.restart().work().counts() == dict.fromkeys(counted, 1)

    bench.source, bench.partition = Source("bench.items", 1), PartitionId("items", 1)
    assert bench.send("d", "x").restart().work().counts() == {"d": 1}


def test_a_stream_that_is_added_to_a_topic_does_not_hold_back_the_others():
    bench = Bench().send("k", *["x"] * 1000).work()
    streams = bench.config.streams
    bench.config = replace(
        bench.config, streams=streams | {"added": replace(streams["items"], name="added")}
    )
    engine, consumer = bench.restart().worker.engine, bench.worker.consumer
    bench.send("k", *["x"] * 5)

    def counts_after(fetches):
        for _ in range(fetches):
            bench.now += 0.3
            engine.tick()
            engine.take(consumer.fetch(bench.source, 20))
        engine.checkpoint()
        return [bench.store.head(PartitionId(name, 0)).count for name in ("items", "added")]

    live, added = counts_after(10)
    assert live == 1005
    assert 100 < added < 200
    assert counts_after(70) == [1005, 1005]


def test_a_bad_batch_stops_only_the_streams_that_have_yet_to_pass_it():
    bench = Bench().send("k", *["x"] * 100).work()
    streams = bench.config.streams
    added = {"added": replace(streams["items"], name="added")}
    bench.config = replace(bench.config, streams=streams | added)
    consumer = bench.restart().worker.consumer
    fetch = consumer.fetch

    def damaged(source, most):
        def slices():
            yield bench.kafka.records[source][batch.start : 10], 10
            raise BlockedError(Cause.BAD_BATCH, "a bad batch at offset 10")

        batch = fetch(source, most)
        return batch._replace(slices=slices()) if batch.start <= 10 else batch

    consumer.fetch = damaged
    assert bench.send("k", *["x"] * 5).work().counts() == {"k": 105}
    other = PartitionId("added", 0)
    assert (bench.problem(), bench.store.head(other).count) == (None, 10)
    assert bench.store.statuses[other].problem == "a bad batch at offset 10"
