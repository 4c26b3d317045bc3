"""What the worker writes to Kafka: snapshots, markers, dead letters, anomalies and replies."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer

from sketchpipe.app._engine.tracking import threshold_of
from sketchpipe.app._intake.records import Record
from sketchpipe.app._kafka.connection import Connection, describe
from sketchpipe.app._kafka.cutoff import Cutoff
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import Head, PartitionId
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import UnavailableError
from sketchpipe.schemas.queries import Reply
from sketchpipe.schemas.snapshots import ShardName

_DELIVERY_S = 10
_IDLE_S = 5
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# A topic made a moment ago, or made again, may be unknown for this long.
_PROPAGATION_MS = 3000

_Headers = list[tuple[str, Any]]


class _Sender:
    """One producer, for one thread. A record that is too large is handed to its `refused`."""

    def __init__(self, config: Config) -> None:
        self._connection = Connection(config)
        self._producer = self._connect()
        self._failure: tuple[str, KafkaError] | None = None
        self._flushed = True

    def send(
        self,
        topic: str,
        key: bytes | None,
        value: bytes | None,
        headers: _Headers,
        refused: Callable[[], None] | None = None,
    ) -> None:
        def on_delivery(error: KafkaError | None, _: object) -> None:
            if error is not None and refused and error.code() in _TOO_LARGE:
                refused()
            elif error is not None:
                self._failure = (topic, error)

        if self._flushed:
            self._flushed = False
            self._producer.poll(0)
            if self._cutoff.since is not None:
                self._producer = self._connect()
        while self._failure is None:
            try:
                self._producer.produce(topic, value, key, headers=headers, on_delivery=on_delivery)
                return
            except BufferError:
                self._producer.poll(0.05)  # Ends: queued records are delivered or time out.
            except KafkaException as error:
                on_delivery(error.args[0], None)
                return

    def flush(self) -> None:
        deadline = time.monotonic() + 2 * _DELIVERY_S
        while (waiting := self._producer.flush(0.5)) and time.monotonic() < deadline:
            pass
        failure, self._failure = self._failure, None
        self._flushed = True
        if not (failure or waiting):
            return
        # A fresh producer: an idempotent one may never recover from a lost batch.
        self._producer.purge()
        self._producer.poll(0)
        self._producer, self._failure = self._connect(), None
        if failure and failure[1].code() != KafkaError._MSG_TIMED_OUT:
            raise UnavailableError(f"cannot write to topic {failure[0]}: {describe(failure[1])}")
        raise self._connection.unavailable("records were not acknowledged")

    def _connect(self) -> Producer:
        limits = self._connection.config.limits
        self._cutoff: Cutoff = Cutoff(self._connection.producer_properties())
        return Producer(
            self._cutoff.properties
            | {
                "message.max.bytes": limits.snapshot_bytes,
                "message.timeout.ms": _DELIVERY_S * 1000,
                "queue.buffering.max.kbytes": limits.snapshot_bytes // 1024 + 1024,
                "topic.metadata.propagation.max.ms": _PROPAGATION_MS,
            }
        )


def marker_key(partition: PartitionId) -> bytes:
    return msgspec.json.encode(partition)


class SnapshotOutlet:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._sender = _Sender(config)
        self._tracked = {name for name, stream in config.streams.items() if stream.protocol}

    def publish(
        self, shards: Sequence[tuple[ShardName, int, bytes | None]]
    ) -> dict[ShardName, str]:
        topic = self._config.topic("snapshots")
        refusals: dict[ShardName, str] = {}

        def send(name: ShardName, version: int, body: bytes | None) -> None:
            def refused() -> None:
                refusals[name] = (
                    f"the snapshot of {name} has {len(body or b'')} bytes, too many for topic "
                    f"{topic}: raise its max.message.bytes and limits.snapshot_bytes"
                )

            self._sender.send(topic, name.to_bytes(), body, [("version", str(version))], refused)
            if name.stream in self._tracked:
                threshold = None if body is None else threshold_of(body)
                self._sender.send(self._config.topic("control"), name.to_bytes(), threshold, [])

        for shard in shards:
            send(*shard)
        self._sender.flush()
        return refusals

    def publish_marker(self, partition: PartitionId, head: Head) -> None:
        self._sender.send(
            self._config.topic("checkpoints"), marker_key(partition), head.to_bytes(), []
        )
        self._sender.flush()


class NoticeOutlet:
    def __init__(self, config: Config) -> None:
        self._topic = config.topic("dead-letters")
        self._anomalies = config.topic("anomalies")
        self._sender = _Sender(config)

    def send_anomaly(self, anomaly: Anomaly) -> None:
        def refused() -> None:
            short = msgspec.structs.replace(anomaly, row=None)
            self._sender.send(self._anomalies, key, msgspec.json.encode(short), [])

        key = anomaly.key.encode()
        self._sender.send(self._anomalies, key, msgspec.json.encode(anomaly), [], refused)

    def send_dead_letter(self, stream: str, source: Source, record: Record, reason: str) -> None:
        """Keeps the record as it was, and adds the headers that Kafka Connect would."""
        about: _Headers = [
            ("__connect.errors.topic", source.topic),
            ("__connect.errors.partition", str(source.partition)),
            ("__connect.errors.offset", str(record.offset)),
            ("__connect.errors.connector.name", stream),
            ("__connect.errors.exception.message", reason.encode(errors="backslashreplace")),
        ]

        def refused() -> None:
            # The headers still say where the record can be found.
            self._sender.send(self._topic, None, b"", [*about, ("__sketchpipe.omitted", "true")])

        self._sender.send(self._topic, record.key, record.value, [*record.headers, *about], refused)

    def flush(self) -> None:
        self._sender.flush()


class ReplyOutlet:
    """Writes to the replies topic alone: no request can name another."""

    def __init__(self, config: Config) -> None:
        self._topic = config.topic("replies")
        self._config = config
        self._sender = _Sender(config)
        self._used_at = time.monotonic()

    def send(self, reply: Reply) -> None:
        # An idle producer may have been cut off without a word, and a caller cannot wait for that
        # to show as a timeout.
        if time.monotonic() - self._used_at > _IDLE_S:
            self._sender = _Sender(self._config)
        self._used_at = time.monotonic()
        key = None if reply.correlation_id is None else reply.correlation_id.encode()
        headers: _Headers = [("correlation_id", key)]

        def refused() -> None:
            message = f"the answer is too large for topic {self._topic}: lower `top`, or use HTTP"
            short = Reply(correlation_id=reply.correlation_id, status=413, error=message)
            self._sender.send(self._topic, key, msgspec.json.encode(short), headers)

        self._sender.send(self._topic, key, msgspec.json.encode(reply), headers, refused)
        self._sender.flush()
