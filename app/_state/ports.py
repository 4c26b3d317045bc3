"""The core's interfaces to Redis and Kafka. Any call may raise UnavailableError or BlockedError."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from sketchpipe.app._intake.records import Record, Run
from sketchpipe.app._state.obstacles import Obstacle
from sketchpipe.app._state.state import (
    Emitted,
    Head,
    PartitionId,
    Progress,
    Round,
    ShardId,
    Status,
    Tombstone,
    Window,
)
from sketchpipe.app._state.stored import Changes, LongTail, Stored
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.snapshots import ShardName


class Source(NamedTuple):
    """A Kafka partition. Several streams may read one."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"partition {self.partition} of topic {self.topic}"


class Batch(NamedTuple):
    """Every record of a source from `start` on, with none left out. It may be empty."""

    source: Source
    epoch: int
    """The number of the seek that this batch follows."""
    start: int
    slices: Iterable[tuple[Run, int]]
    """Runs of records, each with the offset after it. The first may begin before `start`."""
    log_end: int | None = None
    """The high watermark."""
    stable_end: int | None = None
    """Where the oldest open transaction begins, if there is one. No fetch goes past it."""
    fetched_s: float | None = None
    """When Kafka said so, in epoch seconds. None stands for now."""
    leader_epoch: int | None = None
    """The leader epoch of the last record batch."""
    doubtful: bool = False
    """The log may no longer be the one that was read so far, and must be checked."""
    obstacle: Obstacle | None = None
    """Why the fetch was refused."""


class Feed(Protocol):
    """Tells the consumer where to fetch and what to commit. Calls return at once."""

    def seek(self, source: Source, offset: int) -> int:
        """Returns a new epoch."""

    def pause(self, source: Source) -> None: ...

    def commit(self, source: Source, offset: int, progress: Mapping[str, Progress]) -> None: ...


class Log(Protocol):
    def topic_id(self, topic: str) -> str | None: ...

    def offsets(self, topic: str, partition: int) -> tuple[int, int]: ...

    def partition_count(self, topic: str) -> int: ...

    def offset_at(self, source: Source, time_ms: int) -> int:
        """The offset of the first record from that time on, or else the end of the log."""

    def epoch_end(self, source: Source, leader_epoch: int) -> int | None:
        """The offset after that leader epoch's last record. None if Kafka cannot tell."""

    def committed(self, source: Source) -> dict[str, Progress]:
        """What `Feed.commit` last recorded, by stream."""

    def checkpoint_record(self, partition: PartitionId, fresh: bool = False) -> Head | None:
        """The latest checkpoint record. Unless `fresh`, it may come from a short-lived cache."""


class Notices(Protocol):
    """Sends dead letters and anomalies."""

    def send_dead_letter(
        self, stream: str, source: Source, record: Record, reason: str
    ) -> None: ...

    def send_anomaly(self, anomaly: Anomaly) -> None: ...

    def flush(self) -> dict[PartitionId, Obstacle]:
        """Wait for all that was sent. Returns the partitions with an unacknowledged record."""


class Publisher(Protocol):
    def publish(self, shards: Sequence[Emitted]) -> dict[ShardName, str]:
        """Send snapshots or tombstones, with their versions. Returns the refused, and why."""

    def publish_checkpoint_record(self, partition: PartitionId, head: Head) -> None: ...


class Store(Protocol):
    def head(self, partition: PartitionId) -> Head | None: ...

    def read(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[Stored | None]:
        """As many of the first shards as make about a megabyte, and at least one."""

    def peek(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[Stored | None]:
        """Each shard's stamp and dimension. The rest may be left out."""

    def claim_dims(self, stream: str, dims: Mapping[str, int]) -> dict[str, int]:
        """Each key's dimension: the given one, unless an earlier claim stands."""

    def checkpoint(
        self, partition: PartitionId, expected: int, head: Head, changes: Changes
    ) -> dict[ShardId, LongTail] | None:
        """All or nothing, and None unless the stored version is `expected` (0 for none).

        Returns the tails that have become long, or markedly longer.
        """

    def has_format_1(self, partition: PartitionId) -> bool:
        """Whether any shard is still stored in format 1."""

    def long_tails(self, partition: PartitionId) -> dict[ShardId, LongTail]: ...

    def report(self, partition: PartitionId, status: Status) -> int:
        """Returns the stored version (0 for none)."""

    def round(self, partition: PartitionId, most: int) -> Round | None:
        """The round under way, or a new one. None if there is no checkpoint of this format."""

    def end_round(self, partition: PartitionId, start: Head) -> None: ...

    def mark_sent(
        self, partition: PartitionId, stamps: Mapping[ShardId, bytes | None], listed: Round
    ) -> None:
        """Shards that still have these stamps are no longer due, and the others are due again.

        They were read after `listed` was. None stands for one that was not there.
        """

    def tombstones(self, partition: PartitionId) -> list[Tombstone]: ...

    def mark_removed(self, partition: PartitionId, sent: Sequence[Tombstone]) -> None:
        """Clear the tombstones that are still as they were read, and list the others again."""

    def report_emission(self, partition: PartitionId, problem: str | None) -> None: ...

    def expired(self, partition: PartitionId, first_window_ms: int, most: int) -> list[ShardId]: ...

    def windows(
        self, partition: PartitionId, since_ms: int = 0, until_ms: int | None = None, most: int = -1
    ) -> list[Window]:
        """Those that start in that range, in order."""

    def total(self, partition: PartitionId, window: int | None) -> bytes | None: ...

    def scan(
        self, partition: PartitionId, span: tuple[int, int] | None, after: str | None, most: int
    ) -> tuple[list[ShardId], str | None]:
        """In order, the shards that start in `span` of the next keys past `after`: about `most`.

        Also the key to go on from, or None at the end.
        """

    def coarsening_paused(self, stream: str) -> bool:
        """Whether a query has asked for a pause, after coarsening made it start again."""

    def status(self, partition: PartitionId) -> Status | None: ...

    def stream_time_ms(self, stream: str) -> int:
        """The latest of its partitions' checkpointed times."""

    def forget_unused_dims(self, stream: str, keys: Sequence[str]) -> None:
        """Forget the dimension of each of these keys that has no shard left in any partition."""

    def version(self, partition: PartitionId) -> int:
        """The stored version, even of a damaged checkpoint; 0 if there is none to read."""

    def wipe(self, partition: PartitionId, expected: int, head: Head) -> bool:
        """Replace all of a partition with `head`, if `version` would still give `expected`."""

    def shard_ids(self, partition: PartitionId, key: str | None = None) -> list[ShardId]: ...

    def forget_dims(self, stream: str, keys: Sequence[str] | None = None) -> None: ...
