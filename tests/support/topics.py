"""Kafka as another program sees it: bare confluent-kafka, and none of our client."""

import contextlib
import json

from confluent_kafka import Producer

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from support.waiting import until


def bare_producer(pipeline, **properties):
    return Producer({"bootstrap.servers": pipeline.brokers, "linger.ms": 2, **properties})


def send(pipeline, stream, values, key="k", producer=None, **options):
    """Produce each value: bytes and None as they are, anything else as JSON."""
    producer = producer or bare_producer(pipeline)
    topic = pipeline.config.streams[stream].topic
    errors = []
    for value in values:
        data = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
        while True:
            try:
                producer.produce(
                    topic, data, key, on_delivery=lambda e, _: errors.append(e), **options
                )
                break
            except BufferError:
                producer.poll(0.05)
    assert producer.flush(60) == 0
    assert not any(errors), set(errors)


def read_topic(pipeline, role):
    """All that one of the pipeline's own topics holds now."""
    config = pipeline.config
    reader = TopicReader(config, Cluster(config), config.topic(role), from_beginning=True)
    with contextlib.closing(reader):
        return list(reader.drain())


def stream_state(pipeline, stream):
    status, body = pipeline.get("/v1/streams")
    return next(s for s in body["streams"] if s["name"] == stream) if status == 200 else {}


def wait_for_records(pipeline, stream, expected, timeout=60):
    """Wait until `expected` records are counted, dead-lettered or passed as tombstones."""

    def settled():
        state = stream_state(pipeline, stream)
        seen = sum(state.get(name, 0) for name in ("records", "dead_letters", "tombstones"))
        return seen >= expected and state

    return until(settled, f"{expected} records of {stream}", timeout)


def summary(pipeline, stream, query=""):
    status, body = pipeline.get(f"/v1/streams/{stream}/summary?{query}")
    assert status == 200, body
    return body
