"""Replacing a librdkafka client that will never connect again.

A stopping broker may answer that the cluster has no brokers. Some releases of librdkafka then
forget the bootstrap addresses too, and do not always report it. So a client that has had no answer
from Kafka lately is tested with a metadata request, and is replaced if that fails.
"""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from confluent_kafka import KafkaException

_TRUST_S = 3.0
_TEST_TIMEOUT_S = 2.0

_Client = TypeVar("_Client")


class Reconnecting(Generic[_Client]):
    def __init__(self, connect: Callable[[], _Client]) -> None:
        self._connect = connect
        self.client = connect()
        self.heard()

    def heard(self) -> None:
        """Call it when Kafka has answered the client."""
        self._trusted_until = time.monotonic() + _TRUST_S

    def checked(self, topic: str) -> _Client:
        """The client, tested first if it has been idle. It must have nothing in flight."""
        if time.monotonic() > self._trusted_until:
            client: Any = self.client
            try:
                client.list_topics(
                    topic, timeout=_TEST_TIMEOUT_S
                )  # One topic keeps the answer small.
                self.heard()
            except KafkaException:
                self.replace()
        return self.client

    def replace(self) -> None:
        """Connect anew. Call it after a request that got no answer."""
        old: Any = self.client
        self.client = self._connect()
        self.heard()
        if hasattr(old, "assign"):  # Only a consumer must be closed.
            old.close()
