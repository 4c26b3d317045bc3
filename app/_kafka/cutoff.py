"""Noticing that a client has lost every broker.

A stopping broker may answer that the cluster has no brokers. librdkafka then forgets the bootstrap
addresses too, and never connects again, so a client that was cut off is replaced.
"""

import time
from typing import Any

from confluent_kafka import KafkaError


class Cutoff:
    """Make one client from `properties`. It tells of its errors only when it is polled."""

    def __init__(self, properties: dict[str, Any]) -> None:
        self.since: float | None = None
        self._on_error = properties["error_cb"]
        self.properties = properties | {"error_cb": self._note}

    def _note(self, error: KafkaError) -> None:
        self._on_error(error)
        if error.code() == KafkaError._ALL_BROKERS_DOWN and self.since is None:
            self.since = time.monotonic()
