"""The `Log` port on Kafka: the input's offsets, and the progress recorded in Kafka."""

import contextlib
import time
from collections.abc import Callable, Mapping

import msgspec

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import Head, PartitionId, Progress
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError

_CACHE_S = 2.0
_MAX_METADATA_BYTES = 4096  # The broker's default offset.metadata.max.bytes.


def commit_metadata(progress: Mapping[str, Progress]) -> str:
    """The metadata to commit with an offset: each stream's progress, or nothing if too long."""
    # confluent-kafka reads the metadata up to a NUL byte, and librdkafka does not add one.
    metadata = msgspec.json.encode(progress) + b"\0"
    return metadata.decode() if len(metadata) <= _MAX_METADATA_BYTES else ""


class KafkaLog:
    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        ask_epoch: Callable[[Source, int], int | None] = lambda source, epoch: None,
    ) -> None:
        """librdkafka cannot ask where a leader epoch ends, so the worker's consumer does."""
        self._ask_epoch = ask_epoch
        self._config = config
        self._cluster = cluster
        self._cached: dict[PartitionId, Head] = {}
        self._cached_until = 0.0

    def topic_id(self, topic: str) -> str | None:
        return self._cluster.topic_id(topic)

    def offsets(self, topic: str, partition: int) -> tuple[int, int]:
        return self._cluster.offsets(topic, partition)

    def partition_count(self, topic: str) -> int:
        return len(self._cluster.partitions(topic))

    def offset_at(self, source: Source, time_ms: int) -> int:
        return self._cluster.offset_at(*source, time_ms)

    def epoch_end(self, source: Source, leader_epoch: int) -> int | None:
        return None if self._cluster.in_memory else self._ask_epoch(source, leader_epoch)

    def committed(self, source: Source) -> dict[str, Progress]:
        _, metadata = self._cluster.committed(*source)
        try:
            return msgspec.json.decode(metadata.rstrip("\0"), type=dict[str, Progress])
        except ValueError:
            return {}  # No commit yet, or one by another tool.

    def checkpoint_record(self, partition: PartitionId, fresh: bool = False) -> Head | None:
        if fresh:
            self._cached_until = 0.0
        return self.checkpoint_records().get(partition)

    def checkpoint_records(self) -> dict[PartitionId, Head]:
        """Each partition's newest checkpoint record."""
        if time.monotonic() < self._cached_until:
            return self._cached
        newest: dict[PartitionId, Head] = {}
        reader = TopicReader(self._config, self._cluster, self._config.topic("checkpoints"), True)
        with contextlib.closing(reader):
            for message in reader.drain():
                with contextlib.suppress(ValueError, DamagedError):
                    partition = msgspec.json.decode(message.key() or b"", type=PartitionId)
                    head = Head.from_bytes(message.value() or b"", partition)
                    if partition not in newest or head.version > newest[partition].version:
                        newest[partition] = head
        self._cached, self._cached_until = newest, time.monotonic() + _CACHE_S
        return newest
