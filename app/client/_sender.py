"""Producing to one topic, and accounting for every row or item.

After a failure a sender cannot be used again, and its owner makes a new one. Its queued records are
dropped, so that nothing arrives later which the error message did not mention.
"""

import functools
import time
from collections.abc import Callable

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from sketchpipe.app._intake.headers import PACKED_HEADER
from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app._kafka.connection import TIMEOUT_S, Connection, describe
from sketchpipe.app._kafka.reconnecting import Reconnecting
from sketchpipe.app.client._pacer import Pacer
from sketchpipe.app.client._packing import Packed, Room
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DeliveryError, UnavailableError

_TARGET_BYTES = 900_000
_IN_MEMORY_TARGET_BYTES = 128 * 1024
_FRAMING_BYTES = 256
_QUEUE_BYTES = 64 * 2**20
_STALL_TIMEOUT_S = 2 * TIMEOUT_S


class Sender:
    """`unit` names what is counted, as in "rows". `paced` is for topics that workers checkpoint."""

    def __init__(
        self, config: Config, cluster: Cluster, topic: TopicSpec, unit: str, *, paced: bool
    ) -> None:
        cluster.ensure([topic])
        self.delivered = 0
        self.closed = False
        self._topic = topic.name
        self._unit = unit
        self._given = self._flushed = 0
        self._failure: KafkaError | None = None
        self._limit = min(cluster.max_message_bytes(topic.name), config.limits.record_bytes, 10**9)
        self._target = _IN_MEMORY_TARGET_BYTES if cluster.in_memory else _TARGET_BYTES
        self._pacer = Pacer(config, cluster, topic.name) if paced and cluster.in_memory else None
        self._connection = Connection(config)
        self._link = Reconnecting(self._connect)
        try:
            # Otherwise the first record waits for a timer to find its partition's leader.
            self._producer.list_topics(topic.name, timeout=TIMEOUT_S)
        except KafkaException as error:
            self._producer.poll(0)
            raise self._connection.unavailable(error) from None

    def room(self, key: bytes | None) -> Room:
        limit = self._limit - _FRAMING_BYTES - len(key or b"")
        return Room(min(self._target, limit), limit)

    def send(self, packed: Packed, partition: int = -1) -> None:
        """Queue the records, waiting only for room. With partition -1, the key decides."""
        self._producer.poll(0)
        # The check may replace the producer, so it waits until no record is in flight.
        if not len(self._producer):
            self._link.checked(self._topic)
        self._given += packed.total
        headers: list[tuple[str, str | bytes | None]] = [
            ("content-type", packed.content_type),
            (PACKED_HEADER, "1"),
        ]
        try:
            for value, count, key, time_ms in packed.records:
                if self._pacer:
                    self._pacer.admit(len(value) + len(key or b""), self._drain)
                produce = functools.partial(
                    self._producer.produce,
                    self._topic,
                    value,
                    key,
                    partition=partition,
                    headers=headers,
                    timestamp=time_ms,
                    on_delivery=functools.partial(self._report, count),
                )
                self._until(functools.partial(self._queued, produce))
        except (DeliveryError, UnavailableError) as error:
            raise self._give_up(error) from None

    def flush(self, *, hurry: bool = False) -> None:
        try:
            self._drain(0 if hurry else _STALL_TIMEOUT_S)
        except (DeliveryError, UnavailableError) as error:
            raise self._give_up(error) from None
        self._given, self._flushed = 0, self.delivered

    def close(self) -> None:
        """Flush first. The producer's threads end with the last reference to it."""
        self.closed = True
        del self._link

    @property
    def _producer(self) -> Producer:
        return self._link.client

    def _connect(self) -> Producer:
        return Producer(
            self._connection.producer_properties()
            | {
                "message.max.bytes": max(self._limit, 1_000_000),
                # The broker's limit applies to a batch of records, not to each one.
                "batch.size": max(1, min(self._target, self._limit - _FRAMING_BYTES)),
                "queue.buffering.max.kbytes": max(_QUEUE_BYTES, 2 * self._limit) // 1024,
            }
        )

    def _drain(self, stall_timeout_s: float = _STALL_TIMEOUT_S) -> None:
        self._until(lambda: not self._producer.flush(0.1), stall_timeout_s)

    def _queued(self, produce: Callable[[], None]) -> bool:
        try:
            produce()
        except BufferError:
            self._producer.poll(0.1)
            return False
        self._producer.poll(0)
        return True

    def _until(
        self, attempt: Callable[[], bool], stall_timeout_s: float = _STALL_TIMEOUT_S
    ) -> None:
        """Repeat `attempt` for as long as the broker keeps acknowledging something."""
        seen, heard_at = self.delivered, time.monotonic()
        while True:
            try:
                done = attempt()
            except KafkaException as error:
                raise self._refusal(error) from None
            if self._failure:
                raise self._refusal(self._failure)
            if done:
                return
            if self.delivered > seen:
                seen, heard_at = self.delivered, time.monotonic()
            elif time.monotonic() - heard_at > stall_timeout_s:
                raise self._connection.unavailable("it has stopped acknowledging records")

    def _report(self, count: int, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failure = self._failure or error
            return
        self.delivered += count
        if self._pacer:
            self._pacer.acknowledged(message)

    def _refusal(self, cause: object) -> DeliveryError:
        return DeliveryError(f"Kafka did not take a record for {self._topic}: {describe(cause)}")

    def _give_up(self, error: DeliveryError | UnavailableError) -> Exception:
        self.closed = True
        try:
            # Records already on their way get a moment to be answered, so that the count is right.
            self._producer.purge(in_queue=True, in_flight=False)
            unanswered = self._producer.flush(1) > 0
            self._producer.purge()
            self._producer.flush(0)
        except KafkaException:
            unanswered = True
        return type(error)(
            f"{error}; {self.delivered - self._flushed:,} of {self._given:,} {self._unit} "
            f"were acknowledged{', and more may have arrived' if unanswered else ''}"
        )
