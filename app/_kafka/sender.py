"""A producer of the worker, which reports whose records Kafka did not take, and why."""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer
from msgspec import Struct

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import Connection, describe, missing_right
from sketchpipe.app._kafka.reconnecting import Reconnecting
from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.schemas.config import Config

_DELIVERY_S = 10
# After this long without an acknowledgement, check whether the topics have leaders.
_LEADER_CHECK_S = 1.0
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_UNANSWERED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT, KafkaError._MSG_TIMED_OUT)
# A topic made a moment ago, or made again, may be unknown for this long.
_PROPAGATION_MS = 3000
_BATCH_BYTES = 1_000_000


class Outgoing(Struct):
    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, Any]] = ()
    too_large: Callable[[], None] | None = None
    """Called if the record alone is too large for the topic, which is then no failure."""
    owner: Hashable = None
    partition: int = -1

    @property
    def nbytes(self) -> int:
        parts = (self.key, self.value, *(part for header in self.headers for part in header))
        return sum(len(part or b"") for part in parts)


class Sender:
    """Not thread-safe."""

    def __init__(
        self, config: Config, cluster: Cluster, stall_timeout_s: float = _DELIVERY_S
    ) -> None:
        """A flush gives up once nothing has been acknowledged for `stall_timeout_s`."""
        self._stall_timeout_s = stall_timeout_s
        self._connection, self._cluster = Connection(config), cluster
        self._batch_bytes = _BATCH_BYTES
        self._producer = Reconnecting(self._connect)
        self._topics: set[str] = set()
        """The topics written to since the last flush."""
        self._errors: dict[str, KafkaError] = {}
        self._failed: dict[Hashable, str] = {}
        self._oversize: list[Outgoing] = []

    def send(self, record: Outgoing) -> None:
        topic, headers = record.topic, list(record.headers)
        producer = self._producer.client if self._topics else self._producer.checked(topic)
        self._topics.add(topic)
        on_done = partial(self._on_delivery, record)
        while (failure := self._errors.get(topic)) is None:
            try:
                producer.produce(
                    topic,
                    record.value,
                    record.key,
                    record.partition,
                    headers=headers,
                    on_delivery=on_done,
                )
                return
            except BufferError:
                producer.poll(0.05)  # Queued records are delivered or time out, so this ends.
            except KafkaException as error:
                on_done(error.args[0])
                return
        on_done(failure)

    def flush(self) -> dict[Hashable, BlockedError]:
        """An error for each owner whose records were not acknowledged. Raises if Kafka is down."""
        if not self._topics:
            return {}
        try:
            blocked = self._wait()
            while self._oversize and not self._errors:
                self._send_oversize()
                blocked = self._wait()
            if len(self._producer.client):  # Records are left with no delivery report.
                raise self._connection.unavailable("records were not acknowledged")
            self._failed |= {record.owner: record.topic for record in self._oversize}
            reasons = {t: blocked.get(t) or self._reason(t) for t in set(self._failed.values())}
            return {owner: reasons[topic] for owner, topic in self._failed.items()}
        finally:
            if self._failed or len(self._producer.client):
                self._give_up()
                # An idempotent producer may never recover from a lost batch.
                self._producer.replace()
            else:
                self._producer.heard()
            self._topics, self._errors, self._failed, self._oversize = set(), {}, {}, []

    def flush_all(self) -> None:
        for failure in self.flush().values():
            raise failure

    def _wait(self) -> dict[str, BlockedError]:
        """Returns the topics that were found unable to take records."""
        producer = self._producer.client
        blocked: dict[str, BlockedError] = {}
        before, deadline = len(producer), time.monotonic() + self._stall_timeout_s
        while (waiting := producer.flush(_LEADER_CHECK_S)) and not blocked:
            if waiting < before:
                before, deadline = waiting, time.monotonic() + self._stall_timeout_s
            elif time.monotonic() > deadline:
                break
            for topic in self._topics:
                try:
                    self._cluster.check_leaders(topic)
                except BlockedError as error:
                    blocked[topic] = error
        self._give_up()
        return blocked

    def _give_up(self) -> None:
        if len(producer := self._producer.client):
            producer.purge()
            producer.flush(_LEADER_CHECK_S)

    def _send_oversize(self) -> None:
        """Retry in smaller batches: a topic's size limit applies to a whole batch of records."""
        records, self._oversize, tried = self._oversize, [], self._batch_bytes
        if any(record.nbytes < tried for record in records):
            self._batch_bytes //= 4
            self._producer.replace()
        for record in records:
            if record.nbytes < tried:
                self.send(record)
            elif record.too_large:
                record.too_large()
            else:
                self._fail(record, KafkaError(KafkaError.MSG_SIZE_TOO_LARGE))

    def _on_delivery(self, record: Outgoing, error: KafkaError | None, _: object = None) -> None:
        if error is not None and error.code() in _TOO_LARGE:
            self._oversize.append(record)
        elif error is not None:
            self._fail(record, error)

    def _fail(self, record: Outgoing, error: KafkaError) -> None:
        self._errors.setdefault(record.topic, error)
        self._failed[record.owner] = record.topic

    def _reason(self, topic: str) -> BlockedError:
        error = self._errors.get(topic) or next(iter(self._errors.values()))
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return missing_right("Write", topic)
        try:
            self._cluster.check_leaders(topic)
        except BlockedError as blocked:
            return blocked
        why = (
            "Kafka does not acknowledge its records"
            if error.code() in _UNANSWERED
            else describe(error)
        )
        return BlockedError(Cause.CANNOT_WRITE, f"cannot write to topic {topic}: {why}")

    def _connect(self) -> Producer:
        limits = self._connection.config.limits
        return Producer(
            self._connection.producer_properties()
            | {
                "message.max.bytes": limits.snapshot_bytes,
                "batch.size": max(1, self._batch_bytes),
                "message.timeout.ms": _DELIVERY_S * 1000,
                "queue.buffering.max.kbytes": limits.snapshot_bytes // 1024 + 1024,
                "topic.metadata.propagation.max.ms": _PROPAGATION_MS,
            }
        )
