"""What `reset` and `restore` share: rewriting a partition while its worker runs.

They write under the same version check as a worker. The worker's next checkpoint is then refused,
and it waits for as long as the head says `busy`. An interrupted command can be run again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from msgspec.structs import replace

from sketchpipe.app._recovery.continuity import LogState, read_log
from sketchpipe.app._state.ports import Log, Source, Store
from sketchpipe.app._state.state import Emitted, Head, PartitionId, Progress
from sketchpipe.app._state.stored import NO_CHANGES, Changes
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import ConflictError, DamagedError

ATTEMPTS = 50
_GROUP = 2000
_T = TypeVar("_T")


@dataclass(frozen=True)
class Maintenance:
    stream: StreamConfig
    partitions: Sequence[PartitionId]
    store: Store
    log: Log
    emit: Callable[[PartitionId], object]
    """Sends all the snapshots and tombstones that are due."""
    history: Callable[[], Iterable[Emitted]]
    """Reads the stream's records on the snapshot topic, from its beginning."""
    clock: Callable[[], float]
    gone: Collection[PartitionId] = ()
    """The partitions that are only in the store, because the topic now has fewer."""
    trimmed: Collection[str] = ()
    """The snapshot and checkpoints topics, if Kafka has deleted their oldest records."""

    def log_state(self, partition: PartitionId) -> LogState:
        if partition in self.gone:
            return LogState(self.log.topic_id(self.stream.topic), 0, 0)
        return read_log(self.log, self.stream.topic, partition.number)

    def readable_head(self, partition: PartitionId) -> Head | None:
        try:
            return self.store.head(partition)
        except DamagedError:
            return None

    def known(self, partition: PartitionId) -> Progress | None:
        """The partition's furthest progress, by Kafka's committed offset or checkpoint record."""
        source = Source(self.stream.topic, partition.number)
        checkpoint_record = self.log.checkpoint_record(partition)
        committed = {} if partition in self.gone else self.log.committed(source)
        recorded = (
            committed.get(partition.stream),
            Progress.of(checkpoint_record) if checkpoint_record else None,
        )
        return max(filter(None, recorded), default=None)

    def clear_and_mark_busy(
        self, partition: PartitionId, command: str, start: Head | Callable[[Head | None], Head]
    ) -> Head:
        """Empty a partition and mark it busy. Its head is `start`, or `start(old head)`."""
        known = self.known(partition)
        for _ in range(ATTEMPTS):
            version = self.store.version(partition)
            head = start if isinstance(start, Head) else start(self.readable_head(partition))
            head = replace(head, busy=command)
            head = head.successor(self.clock(), max(version, known.version if known else 0))
            if self.store.wipe(partition, version, head):
                return head
        raise contended(partition)

    def write(
        self, partition: PartitionId, head: Head, changes: Changes = NO_CHANGES, above: int = 0
    ) -> Head:
        following = head.successor(self.clock(), above)
        if self.store.checkpoint(partition, head.version, following, changes) is None:
            raise contended(partition)
        return following


def groups(names: Sequence[_T]) -> Iterator[Sequence[_T]]:
    """The names in groups that are small enough for one call to the store."""
    return (names[start : start + _GROUP] for start in range(0, len(names), _GROUP))


def contended(partition: PartitionId) -> ConflictError:
    return ConflictError(f"something else keeps writing {partition}: run the command again")
