"""Slowing a producer on the in-memory cluster, which keeps only a partition's last 5 MiB.

A record is safe once the workers' committed offset has passed it, since that follows their
checkpoints. The pacer keeps what is not yet safe within a window, in every partition.
"""

import contextlib
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable

from confluent_kafka import Message

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DeliveryError

_WINDOW_BYTES = 4 * 2**20
_FRAMING_BYTES = 128
_STALL_TIMEOUT_S = 12.0


class Pacer:
    def __init__(self, config: Config, cluster: Cluster, topic: str) -> None:
        self._cluster = cluster
        self._topic = topic
        self._timeout_s = max(_STALL_TIMEOUT_S, 3 * config.checkpoint_interval)
        # Wait longer once a worker has been seen: a busy one checkpoints less often.
        self._busy_timeout_s = self._timeout_s + config.max_checkpoint_interval
        self._worker_seen = False
        self._records: defaultdict[int, deque[tuple[int, int]]] = defaultdict(deque)
        self._unsafe_bytes: Counter[int] = Counter()
        self._in_flight_bytes = 0
        self._count_backlog(config)

    def admit(self, size: int, flush: Callable[[], None]) -> None:
        """Wait until a record of `size` bytes (key and value) would evict no uncounted record."""
        size += _FRAMING_BYTES
        if not self._has_room(size):
            flush()
            self._wait_for_room(size)
        self._in_flight_bytes += size

    def acknowledged(self, message: Message) -> None:
        self._in_flight_bytes -= self._remember(message)

    def _remember(self, message: Message) -> int:
        size = len(message) + len(message.key() or b"") + _FRAMING_BYTES
        partition = message.partition() or 0
        self._records[partition].append((message.offset() or 0, size))
        self._unsafe_bytes[partition] += size
        return size

    def _has_room(self, size: int) -> bool:
        # A record's partition is known only once it is acknowledged, so assume the fullest.
        held = max(self._unsafe_bytes.values(), default=0) + self._in_flight_bytes
        return not held or held + size <= _WINDOW_BYTES

    def _wait_for_room(self, size: int) -> None:
        moved_at = time.monotonic()
        while True:
            if self._release():
                moved_at = time.monotonic()
                self._worker_seen = True
            if self._has_room(size):
                return
            timeout_s = self._busy_timeout_s if self._worker_seen else self._timeout_s
            if time.monotonic() - moved_at > timeout_s:
                raise DeliveryError(
                    f"no worker has made progress on {self._topic} for {timeout_s:.0f} s, and the "
                    "in-memory Kafka would drop records past 5 MiB a partition: start a worker, "
                    "or use Apache Kafka"
                )
            time.sleep(0.02)

    def _release(self) -> bool:
        """Forget the records that have become safe. True if there were any."""
        before = self._unsafe_bytes.total()
        for partition, records in self._records.items():
            committed = self._cluster.committed(self._topic, partition)[0] if records else 0
            while records and records[0][0] < committed:
                self._unsafe_bytes[partition] -= records.popleft()[1]
        return self._unsafe_bytes.total() < before

    def _count_backlog(self, config: Config) -> None:
        """Count what earlier producers left unread, since it takes up the same space."""
        if any(
            self._cluster.offsets(self._topic, n)[1]
            > max(0, self._cluster.committed(self._topic, n)[0])
            for n in self._cluster.partitions(self._topic)
        ):
            reader = TopicReader(config, self._cluster, self._topic, from_beginning=True)
            with contextlib.closing(reader):
                for message in reader.drain():
                    self._remember(message)
            self._release()
