"""A worker's output: snapshots, checkpoint records, dead letters, anomalies, alerts and replies."""

from collections.abc import Sequence
from functools import cache, partial
from typing import cast

import msgspec
from msgspec.structs import replace

from sketchpipe.app._engine.tracking import threshold_of
from sketchpipe.app._intake.records import Record
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.sender import Outgoing, Sender
from sketchpipe.app._state.obstacles import Obstacle
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import Head, PartitionId
from sketchpipe.schemas.alerts import Alert
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.queries import Reply
from sketchpipe.schemas.snapshots import ShardName

# Short, because the engine counts nothing while it waits for dead letters and anomalies.
_ENGINE_TIMEOUT_S = 3.0


def checkpoint_record_key(partition: PartitionId) -> bytes:
    return msgspec.json.encode(partition)


class SnapshotPublisher:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._config = config
        self._cluster = cluster
        self._sender = Sender(config, cluster)
        self._tracked = {name for name, stream in config.streams.items() if stream.protocol}

    def publish(
        self, shards: Sequence[tuple[ShardName, int, bytes | None]]
    ) -> dict[ShardName, str]:
        topic = self._config.topic("snapshots")
        refusals: dict[ShardName, str] = {}
        # If the topic got more partitions, a shard's older snapshots may be in another partition
        # than its key now maps to. Compaction works within a partition, so tombstones go to all.
        everywhere = cache(lambda: self._cluster.partitions(topic) or [-1])

        def too_large(name: ShardName, body: bytes | None) -> None:
            refusals[name] = (
                f"the snapshot of {name} has {len(body or b'')} bytes, too many for topic "
                f"{topic}: raise its max.message.bytes and limits.snapshot_bytes"
            )

        for name, version, body in shards:
            key, headers = name.to_bytes(), [("version", str(version))]
            refuse = partial(too_large, name, body)
            for partition in everywhere() if body is None else [-1]:
                self._sender.send(Outgoing(topic, key, body, headers, refuse, None, partition))
            if name.stream in self._tracked:
                threshold = None if body is None else threshold_of(body)
                self._sender.send(Outgoing(self._config.topic("control"), key, threshold))
        self._sender.flush_all()
        return refusals

    def publish_checkpoint_record(self, partition: PartitionId, head: Head) -> None:
        topic = self._config.topic("checkpoints")
        self._sender.send(Outgoing(topic, checkpoint_record_key(partition), head.to_bytes()))
        self._sender.flush_all()


class NoticePublisher:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._topic = config.topic("dead-letters")
        self._anomalies = config.topic("anomalies")
        self._sender = Sender(config, cluster, _ENGINE_TIMEOUT_S)

    def send_anomaly(self, anomaly: Anomaly) -> None:
        def too_large() -> None:
            short = msgspec.json.encode(replace(anomaly, row=None))
            self._sender.send(replace(whole, value=short))

        owner = PartitionId(anomaly.stream, anomaly.partition)
        value = msgspec.json.encode(anomaly)
        whole = Outgoing(self._anomalies, anomaly.key.encode(), value, owner=owner)
        self._sender.send(replace(whole, too_large=too_large))

    def send_dead_letter(self, stream: str, source: Source, record: Record, reason: str) -> None:
        """Keeps the record as it was, and adds the headers that Kafka Connect would."""
        about = [
            ("__connect.errors.topic", source.topic),
            ("__connect.errors.partition", str(source.partition)),
            ("__connect.errors.offset", str(record.offset)),
            ("__connect.errors.connector.name", stream),
            ("__connect.errors.exception.message", reason.encode(errors="backslashreplace")),
        ]

        def too_large() -> None:
            # The headers still say where the record can be found.
            omitted = [*about, ("__sketchpipe.omitted", "true")]
            self._sender.send(Outgoing(self._topic, None, b"", omitted, None, owner))

        owner, headers = PartitionId(stream, source.partition), [*record.headers, *about]
        self._sender.send(
            Outgoing(self._topic, record.key, record.value, headers, too_large, owner)
        )

    def flush(self) -> dict[PartitionId, Obstacle]:
        return {cast(PartitionId, who): why.obstacle for who, why in self._sender.flush().items()}


class AlertPublisher:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._topic = config.topic("alerts")
        self._sender = Sender(config, cluster)

    def send(self, alerts: Sequence[bytes]) -> None:
        """Keyed, so that one key's alerts stay in order if the topic has several partitions."""
        for alert in alerts:
            key = msgspec.json.decode(alert, type=Alert).key
            self._sender.send(Outgoing(self._topic, key.encode(), alert))
        self._sender.flush_all()


class ReplyPublisher:
    """Writes to the replies topic alone: no request can name another."""

    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._topic = config.topic("replies")
        self._sender = Sender(config, cluster)

    def send(self, reply: Reply) -> None:
        key = None if reply.correlation_id is None else reply.correlation_id.encode()
        headers = [("correlation_id", key)]

        def too_large() -> None:
            message = f"the answer is too large for topic {self._topic}: lower `top`, or use HTTP"
            short = Reply(correlation_id=reply.correlation_id, status=413, error=message)
            self._sender.send(Outgoing(self._topic, key, msgspec.json.encode(short), headers))

        self._sender.send(
            Outgoing(self._topic, key, msgspec.json.encode(reply), headers, too_large)
        )
        self._sender.flush_all()
