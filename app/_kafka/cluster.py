"""Asking the cluster about topics, and making those that are missing."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cached_property
from typing import Any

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

from sketchpipe.app._kafka.connection import (
    TIMEOUT_S,
    Connection,
    describe,
    missing_leader,
    missing_right,
    missing_topic,
)
from sketchpipe.app._kafka.reconnecting import Reconnecting
from sketchpipe.app._kafka.topics import TopicSpec, fallbacks, own_topic, stream_topic
from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError

__all__ = ["Cluster", "TopicSpec", "own_topic", "stream_topic"]

_DEFAULT_MESSAGE_BYTES = 1_000_000
_ASK_AGAIN_S = 0.3
# A new partition has no leader for a moment, nor one whose leader is changing.
_NO_LEADER = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.OFFSET_NOT_AVAILABLE,
)
_BAD_SETTINGS = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)
_FORBIDDEN = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)


class CreationError(ConfigError):
    """The cluster does not let a topic be created."""


def group_refused(group: str) -> str:
    return (
        f"Kafka refuses the right Read on consumer group {group}, which is the setting `name`: "
        "`sketchpipe check` lists the ACLs"
    )


class Cluster:
    """Every method raises UnavailableError, within seconds, if Kafka does not answer.

    If only the topic or partition that was asked about is at fault, that is a BlockedError.
    """

    def __init__(self, config: Config, timeout_s: float = TIMEOUT_S) -> None:
        self.timeout_s = timeout_s
        self._config = config
        # Avoid a reference cycle through `self`. A forked child that garbage-collected one would
        # wait for ever for librdkafka's threads.
        connection = self._connection = Connection(config)
        self._admin = Reconnecting(lambda: AdminClient(connection.admin_properties()))
        self._group: Reconnecting[Consumer] | None = None
        self._group_lock = threading.Lock()

    @cached_property
    def in_memory(self) -> bool:
        """librdkafka's in-process cluster has no admin API and keeps 5 MiB a partition."""
        return self.ping().startswith("mockCluster")

    def ping(self) -> str:
        """The cluster's id."""
        with self.asking() as admin:
            return str(admin.list_topics(timeout=self.timeout_s).cluster_id)

    def topics(self) -> list[str]:
        with self.asking() as admin:
            return sorted(admin.list_topics(timeout=self.timeout_s).topics)

    def partitions(self, topic: str) -> list[int]:
        """Empty if there is no such topic."""
        return sorted(self.leaders(topic))

    def leaders(self, topic: str) -> dict[int, bool]:
        """Whether each partition has a leader."""
        with self.asking() as admin:
            listed = admin.list_topics(topic, timeout=self.timeout_s).topics[topic]
        if listed.error and listed.error.code() in _FORBIDDEN:
            raise missing_right("Describe", topic)
        return {number: each.leader >= 0 for number, each in listed.partitions.items()}

    def check_leaders(self, topic: str, partition: int | None = None) -> None:
        if not (leaders := self.leaders(topic)):
            raise missing_topic(topic)
        for number, led in leaders.items():
            if not led and partition in (None, number):
                raise missing_leader(topic, number)

    def ensure(self, topics: Iterable[TopicSpec]) -> None:
        """Create the missing topics, and wait until they can be used."""
        missing = {topic.name: topic for topic in topics if not self.partitions(topic.name)}
        if missing and self.in_memory:
            # This cluster makes a topic when it is asked about one by a client that allows that.
            maker = AdminClient(self._connection.properties())
            for name in missing:
                maker.list_topics(name, timeout=self.timeout_s)
            return
        for topic in missing.values():
            self.create(topic)
        deadline = time.monotonic() + self.timeout_s
        # Wait for the leaders too. If a leader refuses a producer's first batch and accepts its
        # second, the first is out of sequence and can never be written.
        for name in missing:
            while not self._can_be_used(name) and time.monotonic() < deadline:
                time.sleep(0.05)

    def create(self, topic: TopicSpec, only_try: bool = False) -> dict[str, str]:
        """Create the topic with as many of its settings as the cluster takes. Returns those."""
        replication, first = self._config.kafka.replication or -1, None
        for settings in fallbacks(topic.settings):
            request = NewTopic(topic.name, topic.partitions, replication, config=settings)
            with self.asking() as admin:
                futures = admin.create_topics(
                    [request], request_timeout=self.timeout_s, validate_only=only_try
                )
                try:
                    futures[topic.name].result()
                    return settings
                except KafkaException as error:
                    code, first = error.args[0].code(), first or describe(error)
                    if code < 0:  # The client's own codes: the broker never answered.
                        raise
            if code == KafkaError.TOPIC_ALREADY_EXISTS:
                return settings
            if code in _FORBIDDEN:
                first = "Kafka refuses the right Create on it"
            if code not in _BAD_SETTINGS:
                break
        raise CreationError(f"cannot create topic {topic.name}: {first}")

    def topic_id(self, topic: str) -> str | None:
        """The topic's id, which differs if it was re-created. None if it does not exist."""
        if self.in_memory:
            return self.ping()  # Its topics last exactly as long as it does.
        found = self.describe(topic)
        return str(found.topic_id) if found else None

    def describe(self, topic: str, rights: bool = False) -> Any:
        """None if there is no such topic."""
        options: Any = {"request_timeout": self.timeout_s, "include_authorized_operations": rights}
        with self.asking() as admin:
            try:
                return self._from_any_broker(
                    topic, lambda: admin.describe_topics(TopicCollection([topic]), **options)[topic]
                )
            except KafkaException as error:
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    return None
                if error.args[0].code() in _FORBIDDEN:
                    raise missing_right("Describe", topic) from None
                raise

    def settings(self, name: str, kind: ResourceType = ResourceType.TOPIC) -> dict[str, str] | None:
        """The settings of a topic or a broker. None if the cluster does not give them."""
        if self.in_memory:
            return {"max.message.bytes": str(4 * 2**20)}
        resource = ConfigResource(kind, name)
        with self.asking() as admin:
            futures = admin.describe_configs([resource], request_timeout=self.timeout_s)
            try:
                return {key: entry.value for key, entry in futures[resource].result().items()}
            except KafkaException as error:
                code = error.args[0].code()
                if code > 0 or code == KafkaError._UNSUPPORTED_FEATURE:
                    return None
                raise

    def max_message_bytes(self, topic: str) -> int:
        """The topic's limit, or Kafka's default if the cluster does not give it."""
        return int((self.settings(topic) or {}).get("max.message.bytes", _DEFAULT_MESSAGE_BYTES))

    def offsets(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset that the partition still holds, and the one after its last."""
        if not self.in_memory:
            self.check_leaders(topic, partition)  # Otherwise the question would time out.
        return (
            self._offset(topic, partition, OffsetSpec.earliest()),
            self._offset(topic, partition, OffsetSpec.latest()),
        )

    def offset_at(self, topic: str, partition: int, time_ms: int) -> int:
        """The offset of the first record with that timestamp or a later one, or else the end."""
        end = self.offsets(topic, partition)[1]
        found = self._offset(topic, partition, OffsetSpec.for_timestamp(max(time_ms, 0)))
        return found if found >= 0 else end

    def committed(self, topic: str, partition: int) -> tuple[int, str]:
        """The offset that the workers' group last committed (negative if none), and its metadata.

        `commit_metadata` says what that holds.
        """
        # This uses a consumer, not the admin client. After a broker restarts, the admin call either
        # times out for ever or fails an assertion in librdkafka, which aborts the process.
        connection = self._connection
        with self._group_lock:
            group = self._group = self._group or Reconnecting(
                lambda: Consumer(connection.reader_properties())
            )
            try:
                wanted = [TopicPartition(topic, partition)]
                (found,) = group.client.committed(wanted, self.timeout_s)
                if found.error:
                    raise KafkaException(found.error)
            except KafkaException as error:
                group.client.poll(0)
                group.replace()
                if error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    refusal = group_refused(self._config.name)
                    raise BlockedError(Cause.NOT_AUTHORIZED, refusal) from None
                raise self._unanswered(topic, "the group's coordinator", error) from None
            group.client.poll(0)
        try:
            return found.offset, found.metadata or ""
        except UnicodeDecodeError:
            return found.offset, ""  # Written by another tool: see `commit_metadata`.

    @contextlib.contextmanager
    def asking(self) -> Iterator[AdminClient]:
        admin = self._admin.client  # Another thread may replace it meanwhile.
        try:
            yield admin
        except KafkaException as error:
            admin.poll(0)
            failure = self._connection.unavailable(error)
            if error.args[0].code() < 0 and admin is self._admin.client:
                self._admin.replace()
            raise failure from None
        admin.poll(0)

    def _from_any_broker(self, topic: str, ask: Callable[[], Future[Any]]) -> Any:
        """Repeat a request with fresh metadata until some broker answers.

        librdkafka asks the broker that the last metadata named as controller, and waits for it even
        if it has died. KRaft names one at random, so fresh metadata may name a live one.
        """
        asked = [ask()]
        while not (done := wait(asked, _ASK_AGAIN_S, FIRST_COMPLETED).done):
            self._admin.client.list_topics(topic, timeout=self.timeout_s)
            asked.append(ask())
        return done.pop().result()

    def _can_be_used(self, topic: str) -> bool:
        with contextlib.suppress(BlockedError):
            return bool([self.offsets(topic, number) for number in self.partitions(topic)])
        return False

    def _offset(self, topic: str, partition: int, spec: OffsetSpec) -> int:
        deadline = time.monotonic() + self.timeout_s
        while True:
            with self.asking() as admin:
                (future,) = admin.list_offsets(
                    {TopicPartition(topic, partition): spec},
                    isolation_level=IsolationLevel.READ_UNCOMMITTED,
                    request_timeout=self.timeout_s,
                ).values()
                try:
                    return int(future.result().offset)
                except KafkaException as error:
                    failure = error
            if failure.args[0].code() not in _NO_LEADER or time.monotonic() > deadline:
                who = f"the leader of partition {partition} of topic {topic}"
                raise self._unanswered(topic, who, failure)
            time.sleep(0.05)

    def _unanswered(self, topic: str, who: str, error: KafkaException) -> BlockedError:
        """The error for one partition or group. Raises if the cluster or the topic is at fault."""
        self.leaders(topic)
        return BlockedError(Cause.NO_LEADER, f"{who} does not answer: {describe(error)}")
