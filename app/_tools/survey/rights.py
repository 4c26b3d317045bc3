"""Whether Kafka has the topics and grants the rights that a worker needs. It changes nothing."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import (
    ResourceType,
)

from sketchpipe.app._kafka.cluster import Cluster, CreationError
from sketchpipe.app._kafka.topics import TopicSpec, own_roles, own_topic, stream_topic
from sketchpipe.app._state.obstacles import BlockedError
from sketchpipe.app._tools.survey.findings import Finding, Level
from sketchpipe.app._worker.preflight import WITHOUT, limitations
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import UnavailableError

# Read and Write each imply Describe.
_RIGHTS = {
    "queries": ("Read",),
    "checkpoints": ("Read", "Write"),
    "anomalies": ("Read", "Write"),
    "alerts": ("Read", "Write"),
    None: ("Read",),
}
_BROKER_DEFAULTS = {"cleanup.policy": "delete", "max.message.bytes": "1048588"}
_OPTIONAL = ("queries", "replies")


class Need(NamedTuple):
    topic: TopicSpec
    role: str | None
    """None for an input topic."""

    @property
    def rights(self) -> tuple[str, ...]:
        return _RIGHTS.get(self.role, ("Write",))


def needs(config: Config) -> list[Need]:
    inputs = {s.topic: Need(stream_topic(config, s), None) for s in config.streams.values()}
    return [*inputs.values(), *(Need(own_topic(config, r), r) for r in own_roles(config))]


class Rights:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self.closed: set[str] = set()
        """The topics that may not be used or created."""
        self.settings: dict[str | None, Mapping[str, str] | None] = {}
        """The settings of each of our topics, as it is or as it would be created."""
        self.commands: list[str] = []
        """The commands with which an administrator can fix the problems found."""
        self._config, self._cluster = config, cluster
        self._unproved: list[str] = []

    def check(self) -> Iterator[Finding]:
        findings = []
        for need in needs(self._config):
            subject = f"topic {need.topic.name}"
            findings += [Finding(subject, *verdict) for verdict in self._topic(need)]
        findings += [Finding(f"group {self._config.name}", *verdict) for verdict in self._group()]
        yield from findings
        if self._unproved:
            message = f"those on {', '.join(self._unproved)} cannot be proved"
            message += ": a cluster tells them only for what exists, and some never do"
            yield Finding("rights", "warning", message)
        elif not self.commands:
            yield Finding("rights", "ok", "all that a worker needs are granted")

    @cached_property
    def _broker_settings(self) -> Mapping[str, str]:
        """Empty if the cluster does not tell."""
        with self._cluster.asking() as admin:
            nodes = admin.describe_cluster(request_timeout=self._cluster.timeout_s).result().nodes
        return self._cluster.settings(str(nodes[0].id), ResourceType.BROKER) or {}

    def _topic(self, need: Need) -> Iterator[tuple[Level, str]]:
        name = need.topic.name
        try:
            found = self._cluster.describe(name, rights=True)
        except BlockedError:
            self.commands += [create_command(self._config, need.topic), self._grant(need)]
            rights = " and ".join(need.rights)
            yield "problem", f"the rights Describe, {rights} are missing; it may not exist either"
            return
        if found is None:
            yield from self._missing(need)
            return
        if lacking := self._lacking(f"topic {name}", found, need.rights):
            self.commands.append(self._grant(need))
            yield "problem", f"the right {' and '.join(lacking)} is missing"
        for partition in found.partitions:
            if partition.leader is None:
                yield "problem", f"partition {partition.id} has no leader"
        yield from self._limitations(need, self._cluster.settings(name))

    def _missing(self, need: Need) -> Iterator[tuple[Level, str]]:
        try:
            taken = self._cluster.create(need.topic, only_try=True)
            if self._broker_settings.get("authorizer.class.name", "unknown"):
                self._unproved.append(f"topic {need.topic.name}")
                self.commands.append(grant_command(self._config, need))
            yield from self._limitations(need, _BROKER_DEFAULTS | taken)
        except CreationError as error:
            self.commands += [create_command(self._config, need.topic), self._grant(need)]
            level: Level = "warning" if need.role in _OPTIONAL else "problem"
            result = f"Until it exists, {WITHOUT[need.role]}" if need.role else "No worker starts"
            yield level, f"it does not exist, and a worker {error}. {result}"

    def _limitations(
        self, need: Need, settings: Mapping[str, str] | None
    ) -> Iterator[tuple[Level, str]]:
        if need.role:
            self.settings[need.role] = settings
            for limitation in limitations(self._config, need.role, settings):
                yield "warning", limitation

    def _group(self) -> Iterator[tuple[Level, str]]:
        name, timeout_s = self._config.name, self._cluster.timeout_s
        with contextlib.suppress(UnavailableError):  # It waits for a new cluster's coordinator.
            self._cluster.committed(self._config.topic("queries"), 0)
        with self._cluster.asking() as admin:
            futures = admin.describe_consumer_groups(
                [name], include_authorized_operations=True, request_timeout=timeout_s
            )
            try:
                lacking = self._lacking(f"group {name}", futures[name].result(), ("Read",))
            except KafkaException as error:
                refused = error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED
                lacking = ["Read"] if refused else self._lacking(f"group {name}", None, ())
        if lacking:
            self.commands.append(acl_command(self._config, "group", name, ("Read",)))
            yield "problem", "the right Read is missing"
        limits = self._broker_settings
        least, most = (limits.get(f"group.{end}.session.timeout.ms") for end in ("min", "max"))
        if (
            least
            and most
            and not int(least) <= self._config.kafka.session_timeout * 1e3 <= int(most)
        ):
            between = f"{int(least) / 1000:g} s and {int(most) / 1000:g} s"
            yield "problem", f"the broker needs a kafka.session_timeout between {between}"

    def _lacking(self, what: str, described: Any, rights: tuple[str, ...]) -> list[str]:
        if (granted := getattr(described, "authorized_operations", None)) is None:
            self._unproved.append(what)
            return []
        names = {operation.name for operation in granted}
        return [right for right in rights if not names & {right.upper(), "ALL"}]

    def _grant(self, need: Need) -> str:
        self.closed.add(need.topic.name)
        return grant_command(self._config, need)


def all_commands(config: Config) -> list[str]:
    """All that an administrator must do on a cluster where the pipeline has no right yet."""
    return [
        *(create_command(config, need.topic) for need in needs(config)),
        *(grant_command(config, need) for need in needs(config)),
        acl_command(config, "group", config.name, ("Read",)),
    ]


def create_command(config: Config, topic: TopicSpec) -> str:
    words = ["--create", "--if-not-exists", "--topic", topic.name]
    words += ["--partitions", str(topic.partitions)]
    if config.kafka.replication:
        words += ["--replication-factor", str(config.kafka.replication)]
    words += [word for pair in topic.settings.items() for word in ("--config", "=".join(pair))]
    return shlex.join(["kafka-topics.sh", "--bootstrap-server", config.brokers, *words])


def grant_command(config: Config, need: Need) -> str:
    rights = (*need.rights, "DescribeConfigs") if need.role else need.rights
    return acl_command(config, "topic", need.topic.name, rights)


def acl_command(config: Config, kind: str, name: str, rights: tuple[str, ...]) -> str:
    words = ["--add", "--allow-principal", f"User:{config.kafka.sasl_username or 'NAME'}"]
    words += [word for right in rights for word in ("--operation", right)]
    words += [f"--{kind}", name]
    return shlex.join(["kafka-acls.sh", "--bootstrap-server", config.brokers, *words])
