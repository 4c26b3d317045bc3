"""Producing a workload's records as cheaply as Python can.

The client's sender accounts for every record through a callback, which would make it the slowest
part of a run. Here any failure ends the run, so only failures are reported.
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import TIMEOUT_S, Connection, describe
from sketchpipe.app._tools.load.workload import Indices, Workload
from sketchpipe.app.client._pacer import Pacer
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, DeliveryError

_FRAMING_BYTES = 256
_BATCH_BYTES = 900_000
_IN_MEMORY_BATCH_BYTES = 128 * 1024
_QUEUE_BYTES = 64 * 2**20
_STALL_TIMEOUT_S = 2 * TIMEOUT_S


class Feeder:
    """`labelled` records name their format in a header, as they must if it is not the stream's."""

    def __init__(
        self, config: Config, cluster: Cluster, topic: str, workload: Workload, *, labelled: bool
    ) -> None:
        limit = min(cluster.max_message_bytes(topic), config.limits.record_bytes, 10**9)
        if (largest := max(map(len, workload.values))) > limit - _FRAMING_BYTES:
            raise ConfigError(
                f"a record would take {largest:,} bytes, and {topic} has room for "
                f"{limit - _FRAMING_BYTES:,}: lower --batch"
            )
        self._topic = topic
        self._workload = workload
        self._headers: Any = [("content-type", workload.plan.format.encode())] if labelled else None
        self._failure: KafkaError | None = None
        self._pacer = Pacer(config, cluster, topic) if cluster.in_memory else None
        self._connection = Connection(config)
        batch_bytes = _IN_MEMORY_BATCH_BYTES if self._pacer else _BATCH_BYTES
        self._producer = Producer(
            {"linger.ms": 20}
            | self._connection.producer_properties()
            | {
                "message.max.bytes": max(limit, 1_000_000),
                "batch.size": min(batch_bytes, limit - _FRAMING_BYTES),
                "queue.buffering.max.kbytes": _QUEUE_BYTES // 1024,
                "on_delivery": self._report,
                "delivery.report.only.error": self._pacer is None,
            }
        )
        try:
            # Otherwise the first record waits for a timer to find its partition's leader.
            self._producer.list_topics(topic, timeout=TIMEOUT_S)
        except KafkaException as error:
            raise self._connection.unavailable(error) from None

    def send(self, keys: Indices, values: Indices) -> None:
        produce, topic, headers = self._producer.produce, self._topic, self._headers
        pacer, now = self._pacer, datetime.now(UTC).isoformat(timespec="milliseconds")
        try:
            for key, value in self._workload.records(keys, values, now):
                if pacer:
                    pacer.admit(len(key or b"") + len(value), self.flush)
                try:
                    produce(topic, value, key, headers=headers)
                except BufferError:
                    self._send_when_there_is_room(key, value)
            self._poll(0)
        except KafkaException as error:
            raise self._refusal(error) from None

    def flush(self) -> None:
        self._until(lambda: not self._producer.flush(0.05))

    def close(self) -> None:
        """Drops what a failed run left queued."""
        self._producer.purge()
        self._producer.flush(0)

    def _send_when_there_is_room(self, key: bytes | None, value: bytes) -> None:
        def queued() -> bool:
            try:
                self._producer.produce(self._topic, value, key, headers=self._headers)
            except BufferError:
                self._poll(0.01)
                return False
            return True

        self._until(queued)

    def _until(self, done: Callable[[], bool]) -> None:
        """Repeat `done` for as long as the queue keeps shrinking."""
        waiting, moved_at = len(self._producer), time.monotonic()
        while not done():
            self._poll(0)
            if len(self._producer) < waiting:
                waiting, moved_at = len(self._producer), time.monotonic()
            elif time.monotonic() - moved_at > _STALL_TIMEOUT_S:
                raise self._connection.unavailable("it has stopped acknowledging records")
        self._poll(0)

    def _poll(self, timeout_s: float) -> None:
        self._producer.poll(timeout_s)
        if self._failure:
            raise self._refusal(self._failure)

    def _report(self, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failure = self._failure or error
        elif self._pacer:
            self._pacer.acknowledged(message)

    def _refusal(self, cause: object) -> DeliveryError:
        return DeliveryError(f"Kafka did not take a record for {self._topic}: {describe(cause)}")
