"""Client properties, and the message for a cluster that does not answer."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from sketchpipe.app._kafka.security import confluent_security, login_problem
from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, UnavailableError

TIMEOUT_S = 6.0

_ADDRESS_HINT = "set SKETCHPIPE_BROKERS or --brokers"
_HINTS = {
    KafkaError._AUTHENTICATION: "check kafka.sasl_username, sasl_password and sasl_mechanism",
    KafkaError._SSL: "check kafka.ssl_ca_file, ssl_cert_file and the broker's host name",
}

# librdkafka logs every failed attempt. We raise one clear error instead.
_quiet = logging.getLogger("sketchpipe.librdkafka")
_quiet.addHandler(logging.NullHandler())
_quiet.propagate = False


class Connection:
    """Makes the properties of confluent-kafka clients, and remembers why they last failed."""

    def __init__(self, config: Config) -> None:
        check_properties(config.kafka.properties)
        self.config = config
        self._security = confluent_security(config.kafka)
        self._last_failure, self._hint = "", _ADDRESS_HINT

    def properties(self) -> dict[str, Any]:
        return {
            "client.id": self.config.name,
            "reconnect.backoff.max.ms": 1000,
            **self.config.kafka.properties,
            **self._security,
            "bootstrap.servers": self.config.brokers,
            "logger": _quiet,
            "error_cb": self._remember,
        }

    def admin_properties(self) -> dict[str, Any]:
        return {**self.properties(), "allow.auto.create.topics": False}

    def producer_properties(self) -> dict[str, Any]:
        return {
            # As in Java and aiokafka, so that a key gets the same partition from each client.
            "partitioner": "murmur2_random",
            **self.admin_properties(),
            "enable.idempotence": True,
        }

    def reader_properties(self) -> dict[str, Any]:
        """For a consumer that is assigned its partitions by hand and joins no group."""
        return {
            "fetch.wait.max.ms": 100,
            **self.properties(),
            "group.id": self.config.name,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
        }

    def unavailable(self, cause: object = None) -> UnavailableError:
        """The error to raise. Poll the client first, since it reports failures only then."""
        if problem := login_problem(self.config.kafka):
            return UnavailableError(problem)
        detail = self._last_failure or describe(cause) or "no answer"
        message = f"cannot reach Kafka at {self.config.brokers} ({self._hint}): {detail}"
        self._last_failure, self._hint = "", _ADDRESS_HINT
        return UnavailableError(message)

    def _remember(self, error: KafkaError) -> None:
        hint = _HINTS.get(error.code())
        by_token = self.config.kafka.sasl_mechanism == "OAUTHBEARER"
        if by_token and error.code() == KafkaError._AUTHENTICATION:
            hint = "check kafka.oauth_scope, oauth_audience and oauth_extensions"
        # A refused login says more than the dropped connections that follow it.
        if hint or (error.code() != KafkaError._ALL_BROKERS_DOWN and self._hint == _ADDRESS_HINT):
            self._last_failure, self._hint = describe(error), hint or _ADDRESS_HINT


def missing_right(right: str, topic: str) -> BlockedError:
    return BlockedError(
        Cause.NOT_AUTHORIZED,
        f"Kafka refuses the right {right} on topic {topic}: `sketchpipe check` lists the ACLs",
    )


def missing_topic(topic: str) -> BlockedError:
    return BlockedError(
        Cause.NO_TOPIC, f"topic {topic} does not exist: `sketchpipe check` says how to create it"
    )


def missing_leader(topic: str, partition: int) -> BlockedError:
    return BlockedError(
        Cause.NO_LEADER,
        f"partition {partition} of topic {topic} has no leader: its brokers in sync are all down",
    )


def check_properties(properties: Mapping[str, str]) -> None:
    """Refuse the properties that librdkafka refuses. Its messages are hidden: they quote values."""
    given = tuple(properties.items())
    if not given or _client_error(given) is None:
        return
    for name, value in given:
        if (error_text := _client_error(((name, value),))) is None:
            continue
        if error_text.startswith("No such configuration property"):
            raise ConfigError(f"unknown Kafka property {name}: librdkafka has none of that name")
        raise ConfigError(f"the Kafka property {name} has a value that our clients cannot use")
    raise ConfigError(f"the Kafka properties {', '.join(properties)} contradict each other")


@functools.lru_cache(maxsize=64)
def _client_error(properties: tuple[tuple[str, str], ...]) -> str | None:
    # With no brokers named, these clients connect to nothing.
    trial: dict[str, Any] = {"reconnect.backoff.max.ms": 1000, **dict(properties), "logger": _quiet}
    try:
        Producer(trial | {"enable.idempotence": True})
        Consumer(trial | {"group.id": "trial"}).close()
    except (KafkaException, ValueError, TypeError) as error:
        return describe(error)
    return None


def describe(cause: object) -> str:
    """The words of a KafkaError or a KafkaException, on one line."""
    if isinstance(cause, Exception) and cause.args:
        cause = cause.args[0]
    text = cause.str() if isinstance(cause, KafkaError) else str(cause or "")
    return " ".join(text.split(" (after ")[0].split())
