"""Client properties, and the message for a cluster that does not answer."""

import logging
from typing import Any

from confluent_kafka import KafkaError

from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import UnavailableError

TIMEOUT_S = 6.0

# librdkafka reports every failed attempt. The caller's one error says it better.
_quiet = logging.getLogger("sketchpipe.librdkafka")
_quiet.addHandler(logging.NullHandler())
_quiet.propagate = False


class Connection:
    """Makes the properties of confluent-kafka clients, and remembers why they last failed."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._last_failure = ""

    def properties(self) -> dict[str, Any]:
        return {
            "bootstrap.servers": self.config.brokers,
            "client.id": self.config.name,
            "reconnect.backoff.max.ms": 1000,
            "logger": _quiet,
            "error_cb": self._remember,
        }

    def producer_properties(self) -> dict[str, Any]:
        return self.properties() | {
            "enable.idempotence": True,
            # Java's and aiokafka's choice, so that a key lands where their records do.
            "partitioner": "murmur2_random",
        }

    def reader_properties(self) -> dict[str, Any]:
        """For a consumer that is assigned its partitions by hand and joins no group."""
        return self.properties() | {
            "group.id": self.config.name,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
        }

    def unavailable(self, cause: object = None) -> UnavailableError:
        """Poll the client first: that is when it tells of its failures."""
        detail = self._last_failure or describe(cause) or "no answer"
        self._last_failure = ""
        return UnavailableError(
            f"cannot reach Kafka at {self.config.brokers} "
            f"(set SKETCHPIPE_BROKERS or --brokers): {detail}"
        )

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_failure = describe(error)


def describe(cause: object) -> str:
    """The words of a KafkaError or a KafkaException, on one line."""
    if isinstance(cause, Exception) and cause.args:
        cause = cause.args[0]
    text = cause.str() if isinstance(cause, KafkaError) else str(cause or "")
    return " ".join(text.split(" (after ")[0].split())
