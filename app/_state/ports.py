"""What the core needs from the world. Any call may raise UnavailableError."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from sketchpipe.app._state.state import (
    Emitted,
    Head,
    PartitionId,
    Progress,
    ShardId,
    Status,
    Unsent,
)
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.snapshots import ShardName


class Source(NamedTuple):
    """A Kafka partition. Several streams may read one."""

    topic: str
    partition: int


class Record(Protocol):
    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int | None: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


class Batch(NamedTuple):
    """Every record of a source from `start` on, with none left out. It may be empty."""

    source: Source
    epoch: int
    """Of the seek that this batch follows."""
    start: int
    slices: Iterable[tuple[list[Record], int]]
    """Runs of records, each with the offset after it. The first may begin before `start`."""
    log_end: int | None = None
    out_of_range: bool = False


class Feed(Protocol):
    """Steers the consumer. Calls return at once."""

    def seek(self, source: Source, offset: int) -> int:
        """Returns a new epoch."""

    def pause(self, source: Source) -> None: ...

    def commit(self, source: Source, offset: int, progress: Mapping[str, Progress]) -> None: ...


class Log(Protocol):
    def topic_id(self, topic: str) -> str | None: ...

    def offsets(self, topic: str, partition: int) -> tuple[int, int]: ...

    def committed(self, source: Source) -> dict[str, Progress]:
        """What `Feed.commit` last recorded, by stream."""

    def marker(self, partition: PartitionId, fresh: bool = False) -> Head | None:
        """What `Outlet.publish_marker` last recorded, or unless `fresh`, a moment before."""


# A registry's number for a schema, or its GUID.
SchemaId = int | str


class Schema(NamedTuple):
    kind: str
    """AVRO, JSON or PROTOBUF."""
    text: str
    references: Sequence[str] = ()
    """The schemas that it uses, each before its users."""


class PendingError(Exception):
    """The registry has not yet said what a schema is."""

    def __init__(self, schema_id: SchemaId) -> None:
        self.schema_id = schema_id
        self.offset = 0
        """Of the record that needs it."""


class Schemas(Protocol):
    """The schema registry. Calls return at once, or nearly, and never raise UnavailableError."""

    def find(self, schema_id: SchemaId) -> Schema | None:
        """None if the registry says that there is none. Raises PendingError."""

    def ready(self, schema_id: SchemaId) -> bool:
        """Whether `find` has an answer. Calling this keeps the question alive."""

    def obstacle(self, schema_id: SchemaId) -> str | None:
        """Why the answer is overdue, if it is."""


class Notices(Protocol):
    """What is said about single records."""

    def send_dead_letter(
        self, stream: str, source: Source, record: Record, reason: str
    ) -> None: ...

    def send_anomaly(self, anomaly: Anomaly) -> None: ...

    def flush(self) -> None:
        """Returns only if Kafka has acknowledged all that was sent since the last call."""


class Outlet(Protocol):
    def publish(self, shards: Sequence[Emitted]) -> dict[ShardName, str]:
        """Send snapshots or tombstones, with their versions. Returns the refused, and why."""

    def publish_marker(self, partition: PartitionId, head: Head) -> None: ...


class Store(Protocol):
    def head(self, partition: PartitionId) -> Head | None: ...

    def shards(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[bytes | None]: ...

    def claim_dims(self, stream: str, dims: Mapping[str, int]) -> dict[str, int]:
        """Each key's dimension: the given one, unless an earlier claim stands."""

    def checkpoint(
        self,
        partition: PartitionId,
        expected: int,
        head: Head,
        writes: Mapping[ShardId, bytes],
        removals: Sequence[ShardId] = (),
    ) -> bool:
        """All or nothing, and only if the stored version is `expected` (0 for none)."""

    def report(self, partition: PartitionId, status: Status) -> int:
        """Returns the stored version (0 for none)."""

    def unsent(self, partition: PartitionId) -> list[Unsent]: ...

    def mark_sent(self, partition: PartitionId, sent: Sequence[Unsent]) -> None:
        """Clear the entries that are still as they were read, and list the others again."""

    def report_emission(self, partition: PartitionId, problem: str | None) -> None: ...

    def expired(self, partition: PartitionId, first_window_ms: int, most: int) -> list[ShardId]: ...

    def stream_time_ms(self, stream: str) -> int:
        """The latest of its partitions' checkpointed times."""

    def forget_unused_dims(self, stream: str, keys: Sequence[str]) -> None:
        """Of those of the keys that have no shard left in any partition."""

    def version(self, partition: PartitionId) -> int:
        """The stored version, even of a damaged checkpoint; 0 if there is none to read."""

    def wipe(self, partition: PartitionId, expected: int, head: Head) -> bool:
        """Replace all of a partition with `head`, if `version` would still give `expected`."""

    def shard_ids(self, partition: PartitionId, key: str | None = None) -> list[ShardId]: ...

    def forget_dims(self, stream: str, keys: Sequence[str] | None = None) -> None: ...
