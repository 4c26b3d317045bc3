"""Sending to a real cluster with no worker, and reading back what arrived."""

import contextlib
import io
import subprocess
import sys
import uuid

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._tools.local import MemoryKafka
from sketchpipe.app.client import (
    Client,
    DeliveryError,
    RecordError,
    UnavailableError,
    _pacer,
    _sender,
)
from sketchpipe.schemas.config import parse_config
from support.waiting import until


def settings(kafka):
    return parse_config({"name": f"test-{uuid.uuid4().hex[:10]}", "brokers": kafka.address})


def arrived(config, stream="rows"):
    reader = TopicReader(config, Cluster(config), config.topic(stream), from_beginning=True)
    with contextlib.closing(reader):
        return list(reader.drain())


def rows_of(messages):
    return np.vstack([np.load(io.BytesIO(message.value())) for message in messages])


def test_rows_arrive_in_order_on_a_new_topic_with_their_key_time_and_type(kafka):
    config = settings(kafka)
    rows = np.random.default_rng(0).standard_normal((5000, 64))
    with Client(config) as client:
        client.send_rows("rows", rows, key=7, timestamp=1_700_000_000)
        assert client.delivered == 5000
    messages = arrived(config)
    assert np.array_equal(rows_of(messages), rows)
    assert len(messages) > 1
    for message in messages:
        assert (message.key(), message.timestamp()[1]) == (b"7", 1_700_000_000_000)
        assert message.headers() == [
            ("content-type", b"application/x-npy"),
            ("sketchpipe-packed", b"1"),
        ]


def test_nothing_of_a_refused_input_is_sent_and_the_client_goes_on(kafka):
    config = settings(kafka)
    rows = np.ones((5000, 64))
    rows[-1, -1] = np.nan
    with Client(config) as client:
        with pytest.raises(RecordError, match="row 4999"):
            client.send_rows("rows", rows)
        with pytest.raises(RecordError, match="holds rows, not items"):
            client.send_items("rows", ["a"])
        client.send_rows("rows", [1, 2], wait=False)
    assert client.delivered == 1
    assert rows_of(arrived(config)).tolist() == [[1, 2]]


def test_a_program_that_ends_without_closing_its_client_loses_nothing(kafka, tmp_path):
    config = settings(kafka)
    code = (
        "from sketchpipe.app.client import Client\n"
        f"client = Client(brokers={config.brokers!r}, name={config.name!r})\n"
        "for n in range(100): client.send_rows('rows', [n], key='k', wait=False)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert rows_of(arrived(config)).ravel().tolist() == list(range(100))


def test_a_new_name_renames_only_the_topics_that_were_named_after_the_pipeline():
    config = parse_config({"streams": {"a": {}, "b": {"topic": "mine"}}})
    streams = Client(config, name="other").config.streams
    assert [stream.topic for stream in streams.values()] == ["other.a", "mine"]


@pytest.mark.apache
def test_records_and_their_batches_stay_under_a_small_topic_limit(kafka):
    config = settings(kafka)
    Cluster(config).ensure([TopicSpec(config.topic("rows"), 1, {"max.message.bytes": "4096"})])
    with Client(config) as client:
        client.send_rows("rows", np.ones((3000, 3)), key="k" * 500, wait=False)
        for _ in range(1000):
            client.send_rows("rows", [1, 1, 1], wait=False)
        with pytest.raises(RecordError, match=r"max\.message\.bytes"):
            client.send_rows("rows", np.ones(600))
    assert len(rows_of(arrived(config))) == 4000


@pytest.mark.apache
def test_a_row_of_the_largest_dimension_is_delivered(kafka):
    config = settings(kafka)
    with Client(config) as client:
        client.send_rows("rows", np.ones(config.limits.dim))
    assert rows_of(arrived(config)).shape == (1, config.limits.dim)


@pytest.mark.apache
def test_a_refusal_by_the_broker_is_raised_and_the_next_send_starts_afresh(kafka):
    config = settings(kafka)
    topic = config.topic("rows")
    with Client(config) as client:
        client.send_rows("rows", np.ones((5, 8)))
        entry = ConfigEntry(
            "max.message.bytes", "2000", incremental_operation=AlterConfigOpType.SET
        )
        resource = ConfigResource("topic", topic, incremental_configs=[entry])
        admin = AdminClient({"bootstrap.servers": kafka.address})
        admin.incremental_alter_configs([resource])[resource].result()
        cluster = Cluster(config)
        until(lambda: cluster.max_message_bytes(topic) == 2000, "the new limit")
        with pytest.raises(DeliveryError, match="too large; 0 of 1,000 rows were acknowledged"):
            client.send_rows("rows", np.ones((1000, 8)))
        client.send_rows("rows", np.ones((1000, 8)))
    assert client.delivered == len(rows_of(arrived(config))) == 1005


def test_a_broker_that_goes_away_is_reported_with_the_count(monkeypatch):
    with MemoryKafka() as kafka, Client(settings(kafka)) as client:
        client.send_items("items", ["a", "b"])
        monkeypatch.setattr(_sender, "_STALL_TIMEOUT_S", 0.5)
        kafka.stop()
        client.send_items("items", ["c", "d", "e"], wait=False)
        with pytest.raises(UnavailableError, match=r"SKETCHPIPE_BROKERS.* 0 of 3 items"):
            client.flush()
    assert client.delivered == 2


def test_a_producer_that_lost_every_broker_is_replaced_before_the_next_send(kafka, monkeypatch):
    config = settings(kafka)
    with Client(config) as client:
        client.send_rows("rows", [1], key="k")
        client.flush()
        sender = client._outbox._senders[config.topic("rows")]
        # One that knows no broker is just what a cut-off leaves.
        cut_off = sender._link.client = Producer({"log_level": 0})
        monkeypatch.setattr(sender._link, "_trusted_until", 0)
        client.send_rows("rows", [2], key="k")
        assert sender._producer is not cut_off
    assert (client.delivered, rows_of(arrived(config)).tolist()) == (2, [[1], [2]])


def test_with_no_worker_the_in_memory_cluster_is_never_overfilled(monkeypatch):
    monkeypatch.setattr(_pacer, "_STALL_TIMEOUT_S", 0.3)
    megabyte = np.ones((2**11, 64))
    with MemoryKafka() as kafka:
        config = parse_config({"brokers": kafka.address, "checkpoint_interval": "100ms"})
        with Client(config) as first:
            first.send_rows("rows", np.vstack([megabyte] * 3), key="k")
        with Client(config) as second, pytest.raises(DeliveryError, match="no worker") as caught:
            second.send_rows("rows", np.vstack([megabyte] * 3), key="k")
        assert f"{second.delivered:,} of 6,144 rows were acknowledged" in str(caught.value)
        messages = arrived(config)
    assert messages[0].offset() == 0
    assert len(rows_of(messages)) == first.delivered + second.delivered
