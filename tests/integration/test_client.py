"""The client against Kafka, Redis and a worker."""

import asyncio
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from confluent_kafka import Producer

from sketchpipe.app._tools.local import MemoryKafka
from sketchpipe.app.client import AsyncClient, Client, NotFoundError, RecordError, UnavailableError
from sketchpipe.operators import create
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.waiting import until


def wait_for_count(client, stream, count):
    def seen():
        try:
            return client.summary(stream)["count"] >= count
        except NotFoundError:
            return False

    until(seen, f"{count} in stream {stream}")


def true_error(rows, sketch):
    kept = sketch.matrix()
    return np.linalg.norm(rows.T @ rows - kept.T @ kept, 2)


def test_what_is_sent_is_counted_exactly_by_http_by_kafka_and_in_snapshots(pipeline):
    made = pipeline()
    made.start_worker()
    client = made.client()
    random = np.random.default_rng(0)
    rows = random.standard_normal((6000, 48)) * 0.8 ** np.arange(48)
    keys = ["a/1 &=+%é", "a/2", "b"]
    for key, block in zip(keys, np.split(rows, 3), strict=True):
        client.send_rows("rows", block, key, wait=False)
    items, weights = random.zipf(1.3, 20_000), random.integers(1, 5, 20_000)
    client.send_items("items", items, weights=weights)
    client.flush()
    exact = Counter()
    for item, weight in zip(items, weights, strict=True):
        exact[str(item)] += weight
    wait_for_count(client, "rows", 6000)
    wait_for_count(client, "items", 20_000)

    for via in ("http", "kafka"):
        assert {stream["name"] for stream in client.streams(via=via)} == {"rows", "items"}
        assert sorted(client.keys("rows", "a/", via=via)) == keys[:2]
        assert client.summary("rows", keys[0], via=via)["count"] == 2000
        assert client.summary("rows", keys=[*keys[1:], *range(3000)], via=via)["count"] == 4000
        assert client.summary("rows", prefix="a/", via=via)["count"] == 4000
        sketch = client.sketch("rows", via=via)
        assert sketch.count == 6000
        assert true_error(rows, sketch) <= sketch.error_bound
        top = client.summary("items", "default", top=3, via=via)["items"]
        assert [entry["item"] for entry in top] == [item for item, _ in exact.most_common(3)]
        assert all(entry["lower"] <= exact[entry["item"]] <= entry["upper"] for entry in top)
        with pytest.raises(NotFoundError):
            client.summary("rows", "absent", via=via)

    with client.subscribe("rows") as subscription:

        def counts():
            subscription.catch_up()
            return [subscription.sketch("rows", key).count for key in subscription.keys("rows")]

        until(lambda: counts() == [2000] * 3, "every key's snapshot")
        assert subscription.keys("items") == []
        sketch = subscription.sketch("rows", "b")
        assert true_error(rows[4000:], sketch) <= sketch.error_bound


def test_a_stream_that_the_settings_lack_is_looked_up_through_the_api(pipeline):
    made = pipeline("[streams.points]\ndim = 3\n")
    worker = made.start_worker()
    with Client(parse_config({}), brokers=made.brokers, url=worker.url) as client:
        client.send_rows("points", np.eye(3))
        with pytest.raises(RecordError, match="dim is 3"):
            client.send_rows("points", np.eye(2))
        with pytest.raises(NotFoundError, match="did you mean 'points'"):
            client.send_rows("pints", np.eye(3))
        wait_for_count(client, "points", 3)


def test_far_more_than_the_in_memory_cluster_holds_gets_through_whole(pipeline):
    rows = np.random.default_rng(0).standard_normal((40_000, 64))
    with MemoryKafka() as kafka:
        made = pipeline(brokers=kafka.address)
        made.start_worker()
        client = made.client()
        client.send_rows("rows", rows, "one partition")
        wait_for_count(client, "rows", len(rows))
        summary = client.summary("rows", via="kafka")
        made.close()
    assert (summary["count"], summary["skipped"]) == (len(rows), 0)
    assert summary["total_weight"] == pytest.approx(np.sum(rows**2))


def test_a_query_through_kafka_with_no_worker_says_so(pipeline):
    with pytest.raises(UnavailableError, match=r"no worker answered on .*\.queries"):
        pipeline().client().summary("rows", via="kafka", timeout=0.3)


def test_a_late_subscriber_gets_only_new_updates_but_whole_sketches(pipeline):
    made = pipeline()
    client, producer = made.client(), Producer({"bootstrap.servers": made.brokers})

    def emit(partition, version, items=None, value=None):
        shard = ShardName("items", "k", partition)
        if items:
            sketch = create("space-saving", size=8)
            sketch.update(items)
            fields = {"version": version, "offset": 1, "time_ms": 1, "sketch": sketch.to_bytes()}
            value = Snapshot(**shard._asdict(), **fields).to_bytes()
        topic, headers = made.config.topic("snapshots"), {"version": str(version)}
        producer.produce(topic, value, shard.to_bytes(), partition=0, headers=headers)
        assert producer.flush(30) == 0

    with client.subscribe() as early:
        assert early.catch_up() == 0
        emit(0, 1, ["a", "a"])
        assert next(iter(early)).sketch.count == 2
    errors = []
    with client.subscribe(from_beginning=False, on_error=errors.append) as late:
        assert late.poll(0) is None
        emit(0, 1, ["a", "a"])
        emit(2, 1, value=b"junk")
        emit(1, 1, ["b"])
        update = late.poll(30)
        assert (update.shard.partition, update.sketch.count) == (1, 3)
        assert late.unreadable == len(errors) == 1
        assert "offset 2" in str(errors[0])
        emit(0, 1)
        emit(1, 2)
        assert late.poll(30).sketch.count == 1
        assert late.poll(30).sketch is None


def test_a_frame_sent_from_asyncio_is_counted_by_each_rows_key_and_window(pipeline):
    made = pipeline(
        '[streams.pumps]\nwindow = "1h"\nretention = "6h"\n'
        '[streams.pages]\nalgorithm = "space-saving"\nwindow = "1h"\n'
    )
    worker = made.start_worker()
    random = np.random.default_rng(0)
    start, hour = pd.Timestamp("2025-03-01", tz="UTC"), pd.Timedelta(hours=1)
    frame = pd.DataFrame(
        {
            "temp": random.normal(size=5000),
            "pump": random.choice(["a", "b", "c"], 5000),
            "at": start + hour * random.uniform(0, 3, 5000),
            "rpm": random.integers(1, 9, 5000),
        }
    )
    chosen = frame[(frame["pump"] == "b") & frame["at"].between(start + hour, start + 2 * hour)]
    columns = {"key_column": "pump", "time_column": "at"}
    span = {"since": start + hour, "until": start + 2 * hour}

    async def main():
        async with AsyncClient(made.config, url=worker.url) as client:
            await asyncio.gather(
                client.send_rows("pumps", frame, **columns),
                client.send_items(
                    "pages", frame, item_column="rpm", weight_column="rpm", **columns
                ),
            )
            async with client.subscribe("pumps") as subscription:
                async for update in subscription:
                    if update.key == "b" and update.sketch.count == sum(frame["pump"] == "b"):
                        break
                assert (await subscription.sketch("pumps", "b", **span)).count == len(chosen)
            for stream in ("pumps", "pages"):
                await asyncio.to_thread(wait_for_count, made.client(), stream, 5000)
            assert [key async for key in client.keys("pumps")] == ["a", "b", "c"]
            return await asyncio.gather(
                client.summary("pumps", "b", **span, via="kafka"),
                client.summary("pages", "b", **span, via="kafka"),
            )

    rows, items = asyncio.run(main())
    assert rows["total_weight"] == pytest.approx(np.sum(chosen[["temp", "rpm"]].to_numpy() ** 2))
    assert (items["count"], items["total_weight"]) == (len(chosen), chosen["rpm"].sum())
