"""Asking the cluster about topics, and making those that are missing."""

import contextlib
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType
from confluent_kafka.cimpl import NewTopic

from sketchpipe.app._kafka.connection import TIMEOUT_S, Connection, describe
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import ConfigError

_DEFAULT_MESSAGE_BYTES = 1_000_000
_HOUR_MS = 3_600_000
# A new partition has no leader for a moment.
_NO_LEADER = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.FENCED_LEADER_EPOCH,
)


class TopicSpec(NamedTuple):
    name: str
    partitions: int
    settings: Mapping[str, str]


def stream_topic(config: Config, stream: StreamConfig) -> TopicSpec:
    partitions = stream.partitions or config.kafka.partitions
    return TopicSpec(
        stream.topic, partitions, {"max.message.bytes": str(config.limits.record_bytes)}
    )


def own_topic(config: Config, role: str) -> TopicSpec:
    settings = {"max.message.bytes": str(config.limits.snapshot_bytes)}
    if role in ("snapshots", "checkpoints", "control"):
        # Only closed segments are compacted, and by default one stays open for a week.
        settings |= {"cleanup.policy": "compact", "segment.ms": str(_HOUR_MS)}
    elif role in ("queries", "replies"):
        settings |= {"retention.ms": str(_HOUR_MS), "segment.ms": str(_HOUR_MS)}
    partitions = config.kafka.partitions if role in ("snapshots", "queries") else 1
    return TopicSpec(config.topic(role), partitions, settings)


class Cluster:
    """Every method raises UnavailableError, within seconds, if Kafka does not answer."""

    def __init__(self, config: Config, timeout_s: float = TIMEOUT_S) -> None:
        self._config = config
        self._timeout_s = timeout_s
        self._connection = Connection(config)
        self._admin = AdminClient(self._connection.properties())
        self._group: Consumer | None = None
        self._group_lock = threading.Lock()

    @cached_property
    def in_memory(self) -> bool:
        """librdkafka's in-process cluster has no admin API and keeps 5 MiB a partition."""
        return self.ping().startswith("mockCluster")

    def ping(self) -> str:
        """The cluster's id."""
        with self._asking() as admin:
            return str(admin.list_topics(timeout=self._timeout_s).cluster_id)

    def topics(self) -> list[str]:
        with self._asking() as admin:
            return sorted(admin.list_topics(timeout=self._timeout_s).topics)

    def partitions(self, topic: str) -> list[int]:
        """Empty if there is no such topic."""
        if self.in_memory:
            with self._asking() as admin:
                return sorted(
                    admin.list_topics(topic, timeout=self._timeout_s).topics[topic].partitions
                )
        found = self._describe(topic)
        return sorted(partition.id for partition in found.partitions) if found else []

    def ensure(self, topics: Iterable[TopicSpec]) -> None:
        """Create the missing topics, and wait until they can be used."""
        if self.in_memory:
            for topic in topics:
                self.partitions(topic.name)  # This cluster makes a topic when first asked about it.
            return
        missing = {t.name: t for t in topics if not self.partitions(t.name)}
        if not missing:
            return
        replication = self._config.kafka.replication or -1
        requests = [
            NewTopic(t.name, t.partitions, replication, config=dict(t.settings))
            for t in missing.values()
        ]
        with self._asking() as admin:
            futures = admin.create_topics(requests, request_timeout=self._timeout_s)
            for name, future in futures.items():
                try:
                    future.result()
                except KafkaException as error:
                    code = error.args[0].code()
                    if code < 0:  # The client's own codes: the broker never answered.
                        raise
                    if code != KafkaError.TOPIC_ALREADY_EXISTS:
                        raise ConfigError(
                            f"cannot create topic {name}: {describe(error)}"
                        ) from None
        deadline = time.monotonic() + self._timeout_s
        while not all(map(self.partitions, missing)) and time.monotonic() < deadline:
            time.sleep(0.05)
        # Wait for the leaders too. If one turns a producer's first batch away and takes its
        # second, the first is out of sequence for good.
        for name in missing:
            for partition in self.partitions(name):
                self.offsets(name, partition)

    def topic_id(self, topic: str) -> str | None:
        """What tells a topic from an earlier one of the same name. None if it does not exist."""
        if self.in_memory:
            return self.ping()  # Its topics last exactly as long as it does.
        found = self._describe(topic)
        return str(found.topic_id) if found else None

    def _describe(self, topic: str) -> Any:
        """Listing all topics is slow on a large cluster, and listing one by name may create it."""
        with self._asking() as admin:
            futures = admin.describe_topics(
                TopicCollection([topic]), request_timeout=self._timeout_s
            )
            try:
                return futures[topic].result()
            except KafkaException as error:
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    return None
                raise

    def max_message_bytes(self, topic: str) -> int:
        if self.in_memory:
            return 4 * 2**20
        resource = ConfigResource(ResourceType.TOPIC, topic)
        with self._asking() as admin:
            futures = admin.describe_configs([resource], request_timeout=self._timeout_s)
            try:
                return int(futures[resource].result()["max.message.bytes"].value)
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    return _DEFAULT_MESSAGE_BYTES
                raise

    def offsets(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset that the partition still holds, and the one after its last."""
        return (
            self._offset(TopicPartition(topic, partition), OffsetSpec.earliest()),
            self._offset(TopicPartition(topic, partition), OffsetSpec.latest()),
        )

    def committed(self, topic: str, partition: int) -> tuple[int, str]:
        """The offset that the workers' group last committed (negative if none), and its note."""
        # Not the admin client's call for this. After a broker's restart, that one either times out
        # for ever or fails an assertion in librdkafka, which aborts the process.
        with self._group_lock:
            group = self._group or Consumer(self._connection.reader_properties())
            self._group = None
            try:
                (found,) = group.committed([TopicPartition(topic, partition)], self._timeout_s)
                if found.error:
                    raise KafkaException(found.error)
            except KafkaException as error:
                group.poll(0)
                group.close()
                raise self._connection.unavailable(error) from None
            group.poll(0)
            self._group = group
        try:
            return found.offset, found.metadata or ""
        except UnicodeDecodeError:
            return found.offset, ""  # Another tool's note: see `commit_note`.

    def _offset(self, partition: TopicPartition, spec: OffsetSpec) -> int:
        deadline = time.monotonic() + self._timeout_s
        with self._asking() as admin:
            while True:
                (future,) = admin.list_offsets(
                    {partition: spec},
                    isolation_level=IsolationLevel.READ_UNCOMMITTED,
                    request_timeout=self._timeout_s,
                ).values()
                try:
                    return int(future.result().offset)
                except KafkaException as error:
                    if error.args[0].code() not in _NO_LEADER or time.monotonic() > deadline:
                        raise
                time.sleep(0.05)

    @contextlib.contextmanager
    def _asking(self) -> Iterator[AdminClient]:
        admin = self._admin  # Another thread may replace it meanwhile.
        try:
            yield admin
        except KafkaException as error:
            admin.poll(0)
            failure = self._connection.unavailable(error)
            if error.args[0].code() < 0 and admin is self._admin:
                # It may never connect again: see `cutoff`.
                self._admin = AdminClient(self._connection.properties())
            raise failure from None
        admin.poll(0)
