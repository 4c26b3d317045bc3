"""A client's senders, one for each topic."""

from sketchpipe.app._kafka.cluster import Cluster, stream_topic
from sketchpipe.app.client import _forks
from sketchpipe.app.client._sender import Sender
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import SketchpipeError


class Outbox:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._senders: dict[str, Sender] = {}
        self._delivered_before = 0
        _forks.watch(self)

    @property
    def delivered(self) -> int:
        # A copy, because the asyncio client asks while its thread sends.
        return self._delivered_before + sum(s.delivered for s in list(self._senders.values()))

    def sender(self, cluster: Cluster, stream: StreamConfig) -> Sender:
        if stream.topic in self._senders and self._senders[stream.topic].closed:
            self._retire(stream.topic)
        if stream.topic not in self._senders:
            topic = stream_topic(self._config, stream)
            self._senders[topic.name] = Sender(
                self._config, cluster, topic, stream.kind, paced=True
            )
        return self._senders[stream.topic]

    def flush(self) -> None:
        """Flush every topic, and raise one error for all that failed."""
        failures: dict[str, SketchpipeError] = {}
        for topic, sender in self._senders.items():
            try:
                if not sender.closed:
                    # The topics were sending at the same time, so wait out an outage only once.
                    sender.flush(hurry=any(isinstance(f, OSError) for f in failures.values()))
            except SketchpipeError as error:
                failures[topic] = error
        if failures:
            first, *others = failures.values()
            if others:
                raise type(first)("; ".join(f"{t}: {error}" for t, error in failures.items()))
            raise first

    def close(self) -> None:
        try:
            self.flush()
        finally:
            for topic in list(self._senders):
                self._retire(topic)

    def _after_fork(self) -> None:
        _forks.abandon(self._senders)
        self._delivered_before, self._senders = self.delivered, {}

    def _retire(self, topic: str) -> None:
        sender = self._senders.pop(topic)
        self._delivered_before += sender.delivered
        sender.close()
