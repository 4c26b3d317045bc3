"""Making, filling, reading and deleting the benchmarks' topics."""

import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from benchmarks.topics import PARTITIONS, Feed, Record
from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.schemas.config import parse_config

INPUT_PREFIX = "input-"

_TIMEOUT_S = 240


class Topic(NamedTuple):
    name: str
    messages: int
    values: int
    """Rows or items."""
    nbytes: int
    """Of the records' values."""
    settings: dict[str, Any]


class Kafka:
    def __init__(self, brokers: str) -> None:
        self.brokers = brokers
        self._settings = {"bootstrap.servers": brokers, "log_level": 2}
        self._cluster = Cluster(parse_config({"brokers": brokers}))
        self._producer = Producer({**self._settings, "linger.ms": 50, "enable.idempotence": True})

    def fill(self, feed: Feed, each: int = 1) -> Topic:
        """A new topic, whose messages hold `each` rows or items."""
        name = INPUT_PREFIX + uuid.uuid4().hex
        self._cluster.ensure([TopicSpec(name, PARTITIONS, {})])
        messages, nbytes = self.send(name, feed.records)
        if (held := sum(self.ends(name))) != messages:
            raise AssertionError(f"Kafka took {held} of {messages} messages")
        return Topic(name, messages, messages * each, nbytes, feed.settings)

    def send(self, topic: str, records: Iterable[Record]) -> tuple[int, int]:
        """How many messages and bytes were sent. Returns once Kafka has answered for all."""
        produce, messages, nbytes = self._producer.produce, 0, 0
        for value, key, partition in records:
            try:
                produce(topic, value, key, partition)
            except BufferError:
                self._flush()
                produce(topic, value, key, partition)
            messages += 1
            nbytes += len(value)
        self._flush()
        return messages, nbytes

    def _flush(self) -> None:
        if self._producer.flush(_TIMEOUT_S):
            raise TimeoutError("Kafka did not take the records")

    def ends(self, topic: str) -> list[int]:
        return [self._cluster.offsets(topic, n)[1] for n in self._cluster.partitions(topic)]

    def follow(self, topic: str) -> Consumer:
        """A consumer at the start of every partition."""
        settings = {"group.id": "unused", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
        consumer = Consumer({**self._settings, **settings})
        numbers = self._cluster.partitions(topic)
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in numbers])
        return consumer

    def read(self, topic: str) -> Iterator[Message]:
        """All that the topic holds now."""
        left = {number: end for number, end in enumerate(self.ends(topic)) if end}
        deadline = time.monotonic() + _TIMEOUT_S
        with closing(self.follow(topic)) as consumer:
            while left:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"could not read {topic} to its end")
                for message in consumer.consume(1000, 0.1):
                    if message.error():
                        raise OSError(f"could not read {topic}: {message.error()}")
                    yield message
                    if message.offset() + 1 == left.get(message.partition()):
                        del left[message.partition()]

    def delete(self, prefix: str) -> None:
        if names := [name for name in self._cluster.topics() if name.startswith(prefix)]:
            admin = AdminClient(self._settings)
            for future in admin.delete_topics(names, request_timeout=60).values():
                future.result()
