"""What Kafka can put in a log, read by one worker that the tests share, a stream each."""

import contextlib
import json
import time

import numpy as np
import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
    OffsetSpec,
)

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from support.records import npy
from support.stack import Pipeline
from support.topics import bare_producer, read_topic, send, stream_state, summary, wait_for_records
from support.waiting import until
from support.workers import metric

pytestmark = pytest.mark.apache

CODECS = ("gzip", "snappy", "lz4", "zstd")
ITEM_STREAMS = (*CODECS, "marker", "aborted", "mixed", "measured", "large")
ONE_PARTITION = 'algorithm = "space-saving"\npartitions = 1\n'


@pytest.fixture(scope="module")
def shared(tmp_path_factory, kafka, redis_server):
    toml = "".join(f"[streams.{name}]\n{ONE_PARTITION}" for name in ITEM_STREAMS)
    toml += '[streams.wide]\nsize = 64\nformat = "npy"\n'
    made = Pipeline(tmp_path_factory.mktemp("shared"), toml, kafka.address, redis_server.url)
    with contextlib.closing(made):
        made.start_worker()
        yield made


@pytest.fixture
def admin(kafka):
    return AdminClient({"bootstrap.servers": kafka.address})


def estimates(made, stream):
    return {entry["item"]: entry["estimate"] for entry in summary(made, stream)["items"]}


def group_lag(made, admin, stream):
    """As kafka-consumer-groups works it out."""
    partition = TopicPartition(made.config.streams[stream].topic, 0)
    request = ConsumerGroupTopicPartitions(made.name, [partition])
    (found,) = admin.list_consumer_group_offsets([request])[made.name].result(30).topic_partitions
    (end,) = admin.list_offsets({partition: OffsetSpec.latest()}).values()
    return end.result(30).offset - found.offset


def wait_for_no_lag(made, admin, stream, end):
    def caught_up():
        (partition,) = stream_state(made, stream)["partitions"]
        return (partition["offset"], partition["end"], partition["lag"]) == (end, end, 0)

    until(caught_up, f"offset {end}")
    until(lambda: group_lag(made, admin, stream) == 0, "the group's lag to reach 0")
    assert metric(made.workers[-1], "sketchpipe_lag_records", stream=stream) == 0


def transactional(made, name):
    producer = bare_producer(made, **{"transactional.id": f"{made.name}-{name}"})
    producer.init_transactions(60)
    return producer


def begin(made, producer, stream, values):
    producer.begin_transaction()
    send(made, stream, values, producer=producer)


@pytest.mark.parametrize("codec", CODECS)
def test_compressed_input_is_read(shared, codec):
    reports = []
    producer = bare_producer(
        shared,
        **{"compression.type": codec, "linger.ms": 200, "statistics.interval.ms": 20},
        stats_cb=lambda text: reports.append(json.loads(text)),
    )
    send(shared, codec, ["a" * 200, "b" * 200] * 1000, producer=producer)
    wait_for_records(shared, codec, 2000)
    assert estimates(shared, codec) == {"a" * 200: 1000, "b" * 200: 1000}
    # A producer that lacks a codec sends plain batches without a word.
    until(lambda: producer.poll(0.05) and reports[-1]["txmsgs"] == 2000, "the producer's report")
    assert reports[-1]["tx_bytes"] < reports[-1]["txmsg_bytes"] / 3


def test_a_log_that_ends_in_a_transaction_marker_reaches_lag_0(shared, admin):
    producer = transactional(shared, "marker")
    begin(shared, producer, "marker", ["a", "b"])
    producer.commit_transaction(60)
    wait_for_no_lag(shared, admin, "marker", end=3)
    begin(shared, producer, "marker", ["c"])
    producer.abort_transaction(60)
    wait_for_no_lag(shared, admin, "marker", end=5)
    assert estimates(shared, "marker") == {"a": 1, "b": 1}


def test_aborted_transactions_are_not_counted(shared, admin):
    first, second = transactional(shared, "first"), transactional(shared, "second")
    # While this one is open nothing after it can be read, so all come in one fetch.
    begin(shared, first, "aborted", ["aborted"] * 3)
    begin(shared, second, "aborted", ["committed"] * 2)
    second.commit_transaction(60)
    send(shared, "aborted", ["plain"])
    begin(shared, second, "aborted", ["aborted", b"{not even dead-lettered"])
    second.abort_transaction(60)
    begin(shared, second, "aborted", ["committed"])
    second.commit_transaction(60)
    first.abort_transaction(60)
    begin(shared, first, "aborted", ["committed"])
    first.commit_transaction(60)
    wait_for_no_lag(shared, admin, "aborted", end=15)
    assert estimates(shared, "aborted") == {"committed": 4, "plain": 1}
    assert stream_state(shared, "aborted")["dead_letters"] == 0


def test_good_records_count_around_a_malformed_one_and_a_tombstone(shared, admin):
    send(shared, "mixed", ["a", b"\xff{", "b", None, "a", None])
    wait_for_no_lag(shared, admin, "mixed", end=6)
    assert estimates(shared, "mixed") == {"a": 2, "b": 1}
    assert b"\xff{" in [message.value() for message in read_topic(shared, "dead-letters")]


def test_a_record_larger_than_a_fetch_is_read(shared):
    producer = bare_producer(shared, **{"message.max.bytes": 2**24})
    send(shared, "large", ["before", ["x" * 1000] * 6000, "after"], producer=producer)
    wait_for_records(shared, "large", 3)
    assert estimates(shared, "large") == {"before": 1, "x" * 1000: 6000, "after": 1}


def test_a_sketch_of_64_by_4096_reaches_a_subscriber(shared):
    rows = np.random.default_rng(0).normal(size=(64, 4096))
    send(shared, "wide", map(npy, np.split(rows, 4)))
    with shared.client().subscribe("wide") as snapshots:

        def whole():
            snapshots.catch_up()
            return snapshots.keys("wide") and snapshots.sketch("wide", "k").count == 64

        until(whole, "the snapshot")
        matrix = snapshots.sketch("wide", "k").matrix()
    assert matrix.shape == (64, 4096)
    np.testing.assert_allclose(
        np.linalg.svd(matrix, compute_uv=False), np.linalg.svd(rows, compute_uv=False)
    )
    assert max(len(message.value()) for message in read_topic(shared, "snapshots")) > 2 * 10**6


def test_metrics_have_the_right_values(shared, admin):
    worker, started = shared.workers[-1], time.time()

    def value(name, **labels):
        return metric(worker, f"sketchpipe_{name}", **labels)

    rounds = value("checkpoint_duration_seconds_count")
    send(shared, "measured", [["a", "b", "c"], "a", b"{", b"[", b"]", None], key="secret-1")
    send(shared, "measured", ["a"], key="secret-2")
    wait_for_no_lag(shared, admin, "measured", end=7)
    wanted = {
        "records_total": 3,
        "values_total": 5,
        "dead_letters_total": 3,
        "tombstones_total": 1,
        "skipped_records_total": 0,
        "shards_in_memory": 0,
        "state_bytes": 0,
        "damaged_shards": 0,
        "partition_stopped": 0,
    }
    assert {name: value(name, stream="measured") for name in wanted} == wanted
    until(lambda: value("snapshots_due", stream="measured") == 0, "the snapshots")
    assert value("snapshot_delay_seconds", stream="measured") == 0
    assert 0 <= value("checkpoint_age_seconds", stream="measured") <= time.time() - started
    until(lambda: value("checkpoint_duration_seconds_count") > rounds, "a timed checkpoint")
    assert value("checkpoint_duration_seconds_sum") > 0

    client = shared.client()
    for via in ("http", "kafka"):
        before = value("query_duration_seconds_count", op="summary", via=via) or 0
        client.summary("measured", via=via)
        assert value("query_duration_seconds_count", op="summary", via=via) == before + 1
        assert value("query_duration_seconds_sum", op="summary", via=via) > 0
    assert b"secret" not in shared.get("/metrics")[1]


def test_lag_shows_in_kafkas_own_tools_and_in_metrics(pipeline, admin):
    made = pipeline(f'checkpoint_interval = "1h"\n[streams.items]\n{ONE_PARTITION}')
    worker = made.start_worker()
    send(made, "items", ["a"] * 25)
    until(lambda: metric(worker, "sketchpipe_lag_records") == 25, "lag in the metrics")
    until(lambda: group_lag(made, admin, "items") == 25, "lag in the group")
    (member,) = admin.describe_consumer_groups([made.name])[made.name].result(30).members
    assert f"{made.name}.items" in {p.topic for p in member.assignment.topic_partitions}
    assert worker.stop() == 0
    assert group_lag(made, admin, "items") == 0


def test_offset_gaps_from_compaction_are_passed_and_lag_reaches_0(pipeline, admin):
    made = pipeline(f"[streams.items]\n{ONE_PARTITION}")
    config, topic = made.config, f"{made.name}.items"
    eager = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    admin.create_topics([NewTopic(topic, 1, config=eager)])[topic].result(30)
    producer = bare_producer(made)

    def held():
        with contextlib.closing(TopicReader(config, Cluster(config), topic, True)) as reader:
            return [message.offset() for message in reader.drain()]

    # The checkpoint, at offset 11, will lie inside a gap.
    worker = made.start_worker()
    send(made, "items", ["early"], "stays", producer)
    send(made, "items", ["early"] * 10, "a", producer)
    wait_for_records(made, "items", 11)
    assert worker.stop() == 0
    for key in "aba":
        send(made, "items", ["late"] * 500, key, producer)
    # Only closed segments are compacted, and a much later timestamp closes this one.
    send(made, "items", ["late"], "c", producer, timestamp=int(time.time() * 1000) + 60_000)
    # The cleaner looks for work every 15 s, and at once when its settings change.
    backoff = ConfigEntry(
        "log.cleaner.backoff.ms", "500", incremental_operation=AlterConfigOpType.SET
    )
    broker = ConfigResource("broker", "1", incremental_configs=[backoff])
    admin.incremental_alter_configs([broker])[broker].result(30)
    until(lambda: held() == [0, 1010, 1510, 1511], "compaction")

    made.start_worker()
    wait_for_no_lag(made, admin, "items", end=1512)
    answer = summary(made, "items")
    assert (answer["skipped"], answer["warnings"]) == (0, [])
    assert estimates(made, "items") == {"early": 11, "late": 3}


def test_a_snapshot_topic_that_is_too_small_is_refused_at_start_up(pipeline, admin):
    made = pipeline("[streams.wide]\nsize = 64\ndim = 4096\n")
    topic = f"{made.name}.snapshots"
    small = NewTopic(topic, 1, config={"max.message.bytes": "1000000"})
    admin.create_topics([small])[topic].result(30)
    result = made.cli("worker", "--http", "127.0.0.1:0")
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert all(word in line for word in (topic, "max.message.bytes", "1000000", "stream wide"))
