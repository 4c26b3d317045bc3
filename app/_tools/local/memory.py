"""librdkafka's in-process cluster: Kafka's wire protocol with nothing to install."""

from typing import Self

from confluent_kafka import Producer


class MemoryKafka:
    """One broker on a thread of this process. `address` is set by `start()`.

    It has no admin API and no compaction. Topics appear on first use with 4 partitions, each of
    which keeps its last 5 MiB.
    """

    kind = "memory"

    def __init__(self) -> None:
        self.address = ""
        self._owner: Producer | None = None

    def start(self) -> Self:
        if self._owner is None:
            self._owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
            (broker,) = self._owner.list_topics(timeout=10).brokers.values()
            self.address = f"{broker.host}:{broker.port}"
        return self

    def stop(self) -> None:
        # The cluster lives exactly as long as the client that made it.
        self._owner = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()
