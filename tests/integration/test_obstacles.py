"""Faults of a Kafka that answers: each is announced, and stops only what it concerns."""

import json
import os
import signal

import pytest
import redis
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.schemas.snapshots import ShardName
from support.announced import announced, healthy
from support.topics import bare_producer, read_topic, send, stream_state, wait_for_records
from support.waiting import until
from support.workers import metric, owned, rss_mb

pytestmark = pytest.mark.apache
ITEMS = "[streams.items]\npartitions = 2\n"


def lose_redis(made):
    with redis.Redis.from_url(made.redis_url) as client:
        client.delete(*client.keys(f"{made.name}:*"))


def test_records_behind_an_open_transaction_show_as_lag(pipeline):
    made = pipeline(ITEMS)
    made.start_worker()
    slow = bare_producer(made, **{"transactional.id": made.name})
    slow.init_transactions(30)
    slow.begin_transaction()
    send(made, "items", ["a"], producer=slow, partition=0)
    send(made, "items", ["a"] * 5000, partition=0)
    state = announced(made, "items", 0, "open_transaction", "an open transaction at offset 0")
    assert (state["count"], state["lag"], state["partitions"][1]["problem"]) == (0, 5001, None)
    slow.abort_transaction(30)
    assert wait_for_records(made, "items", 5000)["count"] == 5000
    healthy(made, "items")


def test_the_partitions_of_a_hung_worker_are_announced_by_another(pipeline):
    made = pipeline(f'[kafka]\nsession_timeout = "2m"\n{ITEMS}')
    hung, other = made.start_worker(wait=False), made.start_worker()
    until(lambda: len(owned(hung)) == len(owned(other)) == 1, "a partition each")
    ((_, number),) = owned(hung)
    os.kill(hung.pid, signal.SIGSTOP)
    try:
        announced(made, "items", number, "no_worker", "no worker has reported")
    finally:
        os.kill(hung.pid, signal.SIGCONT)
    healthy(made, "items")


def test_a_batch_that_unpacks_too_far_stops_its_partition_and_takes_no_memory(pipeline):
    made = pipeline(f'[limits]\nbatch_bytes = "4MiB"\n{ITEMS}')
    worker = made.start_worker()
    before_mb, size = rss_mb(worker), 200 * 10**6
    packer = bare_producer(made, **{"compression.type": "zstd", "message.max.bytes": 2 * size})
    send(made, "items", ["a"], partition=0)
    send(made, "items", [bytes(size)], producer=packer, partition=0)
    announced(made, "items", 0, "bad_batch", "unpacks to more than limits.batch_bytes")
    send(made, "items", ["a"], producer=packer, partition=1)
    assert wait_for_records(made, "items", 2)["lag"] == 1
    assert rss_mb(worker) < before_mb + 100


def test_input_is_read_while_queries_wait(pipeline):
    made = pipeline(ITEMS)
    # With no topic for them, each reply takes seconds to fail.
    made.start_worker()
    admin = AdminClient({"bootstrap.servers": made.brokers})
    admin.delete_topics([f"{made.name}.replies"])[f"{made.name}.replies"].result(30)
    producer = bare_producer(made)
    for number in range(400):
        producer.produce(
            f"{made.name}.queries", json.dumps({"op": "streams"}), partition=number % 4
        )
        producer.flush(30)
    send(made, "items", ["a"])
    wait_for_records(made, "items", 1)
    name = "sketchpipe_query_duration_seconds_count"
    assert until(lambda: metric(made.workers[0], name, via="kafka"), "a first query") < 400


def test_small_dead_letters_keep_their_values_on_a_topic_with_a_small_cap(pipeline):
    made = pipeline(ITEMS)
    capped = TopicSpec(f"{made.name}.dead-letters", 1, {"max.message.bytes": "262144"})
    Cluster(made.config).ensure([capped, TopicSpec(f"{made.name}.items", 2, {})])
    values = [b"{%d" % number + bytes(2000) for number in range(600)]
    send(made, "items", [*values, b"{" + bytes(300_000)])
    made.start_worker()
    assert wait_for_records(made, "items", 601)["dead_letters"] == 601
    assert {letter.value() for letter in read_topic(made, "dead-letters")} == {*values, b""}


def test_restore_refuses_snapshots_that_retention_has_trimmed(pipeline):
    made = pipeline(ITEMS)
    cluster, names = (
        Cluster(made.config),
        [f"{made.name}.{r}" for r in ("snapshots", "checkpoints")],
    )
    cluster.ensure([TopicSpec(name, 1, {}) for name in names])
    checked = made.cli("check").stdout
    assert (checked.count("set cleanup.policy=compact"), "kafka-acls" in checked) == (2, False)
    worker = made.start_worker()
    assert worker.log_text().count("set cleanup.policy=compact") == 2
    send(made, "items", ["a"])
    wait_for_records(made, "items", 1)
    assert worker.stop() == 0

    admin = AdminClient({"bootstrap.servers": made.brokers})
    for future in admin.delete_records([TopicPartition(name, 0, -1) for name in names]).values():
        future.result(30)
    lose_redis(made)
    refused = made.cli("restore")
    assert (refused.returncode, "were deleted" in refused.stderr) == (1, True), refused.stderr


def test_a_key_that_is_reset_gets_a_tombstone_wherever_its_snapshots_lie(pipeline):
    made = pipeline(ITEMS)
    worker, keys, topic = made.start_worker(), list("abcdefgh"), f"{made.name}.snapshots"
    for key in keys:
        send(made, "items", ["x"], key=key)
    wait_for_records(made, "items", 8)
    assert worker.stop() == 0
    admin = AdminClient({"bootstrap.servers": made.brokers})
    admin.create_partitions([NewPartitions(topic, 7)])[topic].result(30)
    until(lambda: len(Cluster(made.config).partitions(topic)) == 7, "the new partitions")
    assert made.cli("reset", "items", "--yes", *(f"--key={key}" for key in keys)).returncode == 0

    # What compaction would leave: each partition's last record of a key, unless a tombstone.
    last = {(each.partition(), each.key()): each.value() for each in read_topic(made, "snapshots")}
    assert {ShardName.from_bytes(key).key for _, key in last} == set(keys)
    assert not any(last.values())
    lose_redis(made)
    assert made.cli("restore").returncode == 0
    made.start_worker()
    assert made.get("/v1/streams/items/keys")[1]["keys"] == []
    assert stream_state(made, "items")["skipped"] == 0
