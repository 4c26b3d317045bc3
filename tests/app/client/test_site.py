"""A site on the in-process cluster, with the test as its coordinator."""

import pytest
from confluent_kafka import Producer

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._tools.local import MemoryKafka
from sketchpipe.app.client import Client, DeliveryError, RecordError, SketchpipeError
from sketchpipe.app.client._sender import Sender
from sketchpipe.operators.tracking import Report, Threshold
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.snapshots import ShardName
from support.waiting import until


@pytest.fixture
def client():
    with MemoryKafka() as kafka:
        streams = {"rows": {"protocol": "p2", "epsilon": 0.1, "sites": 2}}
        with Client(parse_config({"brokers": kafka.address, "streams": streams})) as client:
            yield client


def records(client):
    reader = TopicReader(client.config, Cluster(client.config), "sketchpipe.rows", True)
    try:
        return list(reader.drain())
    finally:
        reader.close()


def coordinator(client):
    sketch = client.stream("rows").new_sketch()
    sketch.receive(Report.from_bytes(record.value()) for record in records(client))
    return sketch


def test_a_report_whose_fate_is_unknown_is_sent_again_and_counts_once(client, monkeypatch):
    site, flush = client.site("rows", quiet=None), Sender.flush

    def unanswered(sender):
        flush(sender)
        sender.closed = True
        raise DeliveryError("no answer")

    with monkeypatch.context() as patch:
        patch.setattr(Sender, "flush", unanswered)
        site.update([3, 4])
        with pytest.raises(DeliveryError):
            site.update([30, 40])
    site.update([6, 8])
    client.close()
    assert len(records(client)) > 3
    assert (site.count, coordinator(client).count, coordinator(client).total_weight) == (2, 2, 125)
    with pytest.raises(SketchpipeError, match="closed"):
        site.update([1, 1])


def test_a_tombstone_makes_a_site_give_up_what_an_old_threshold_let_it_hold(client):
    with client.site("rows", "k") as earlier:
        earlier.update([1, 0])
    shard = ShardName("rows", "k", records(client)[0].partition()).to_bytes()
    producer = Producer({"bootstrap.servers": client.config.brokers})

    def publish(value):
        producer.produce("sketchpipe.control", value, shard, partition=0)
        assert producer.flush(30) == 0

    publish(Threshold(7, 1e9).to_bytes())
    site = client.site("rows", "k", quiet=None)
    for _ in range(5):
        site.update([1, 0])
    assert coordinator(client).count == 2
    publish(b"not a threshold")
    publish(None)
    until(lambda: coordinator(client).count == 6, "the flush")
    site.update([1, 0])
    assert coordinator(client).error_bound < 1


def test_bad_rows_are_refused_whole(client):
    site = client.site("rows")
    with pytest.raises(RecordError, match="raise epsilon"):
        site.update([1] * 100_000)
    site.update([1, 2])
    for arguments in ([[1, 2, 3]], [[[1, 2], [1, float("nan")]]], [[1, 2], [5]]):
        with pytest.raises(RecordError):
            site.update(*arguments)
    site.close()
    assert coordinator(client).count == 1
