"""Reading a whole topic without joining a group."""

import contextlib
import time
from collections.abc import Iterator

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import TIMEOUT_S, Connection, missing_right
from sketchpipe.app._kafka.reconnecting import Reconnecting
from sketchpipe.schemas.config import Config

_STALL_TIMEOUT_S = 2 * TIMEOUT_S
_CHECK_S = 4


class TopicReader:
    """Reads every partition, from its beginning or from its end as of construction."""

    def __init__(self, config: Config, cluster: Cluster, topic: str, from_beginning: bool) -> None:
        starts = {
            number: OFFSET_BEGINNING if from_beginning else cluster.offsets(topic, number)[1]
            for number in cluster.partitions(topic)
        }
        self._cluster = cluster
        self._topic = topic
        self._positions = starts
        self._connection = Connection(config)
        self._consumer = Reconnecting(self._connect)
        self._check_at = time.monotonic() + _CHECK_S

    def poll(self, timeout_s: float) -> Message | None:
        """The next record, or None if none comes in time or a partition's end was just reached."""
        message = self._consumer.client.poll(timeout_s)
        if time.monotonic() > self._check_at:
            if message is None:
                self._consumer.checked(self._topic)
            with contextlib.suppress(ConnectionError):
                self._follow_new_partitions()
            self._check_at = time.monotonic() + _CHECK_S
        if message is None:
            return None
        error = message.error()
        number, offset = message.partition() or 0, message.offset() or 0
        if error is None:
            self._positions[number] = offset + 1
            return message
        if error.code() == KafkaError._PARTITION_EOF:
            self._positions[number] = offset
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise missing_right("Read", self._topic)
        elif error.fatal():
            raise self._connection.unavailable(error)
        return None

    def drain(self) -> Iterator[Message]:
        """The records from here to the end that the topic has now."""
        ends = {n: self._cluster.offsets(self._topic, n) for n in self._positions}
        wanted = {n: end for n, (start, end) in ends.items() if end > start}
        heard_at = time.monotonic()
        while any(self._positions[n] < end for n, end in wanted.items()):
            if (message := self.poll(0.2)) is not None:
                yield message
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > _STALL_TIMEOUT_S:
                self._cluster.check_leaders(self._topic)
                raise self._connection.unavailable(f"{self._topic} stopped before its end")

    def close(self) -> None:
        self._consumer.client.close()

    def _connect(self) -> Consumer:
        consumer = Consumer(self._connection.reader_properties())
        consumer.assign([TopicPartition(self._topic, *at) for at in self._positions.items()])
        return consumer

    def _follow_new_partitions(self) -> None:
        for number in set(self._cluster.partitions(self._topic)) - set(self._positions):
            self._positions[number] = OFFSET_BEGINNING
            self._consumer.client.incremental_assign(
                [TopicPartition(self._topic, number, OFFSET_BEGINNING)]
            )
