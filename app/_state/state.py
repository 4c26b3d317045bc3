"""What a checkpoint stores for a partition and for each of its shards."""

import zlib
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from sketchpipe.operators import Sketch, SketchError, loads
from sketchpipe.schemas.errors import DamagedError, RecordError
from sketchpipe.schemas.snapshots import ShardName, Snapshot

FORMAT = 1


class PartitionId(NamedTuple):
    stream: str
    number: int

    def __str__(self) -> str:
        return f"partition {self.number} of stream {self.stream}"

    def name(self, shard: "ShardId") -> ShardName:
        return ShardName(self.stream, shard[0], self.number, shard[1])


# A key and its window's start. A bare tuple, since one is made for every key of every batch.
ShardId = tuple[str, int | None]


class Head(Struct, kw_only=True):
    """A partition's checkpoint, less its shards."""

    format: int = FORMAT
    version: int = 0
    offset: int
    """The next record to read. All below it are in the shards, or were passed on purpose."""
    topic_id: str | None
    settings: dict[str, Any]
    time_ms: int = 0
    records: int = 0
    count: int = 0
    removed: int = 0
    """Of `count`, what was in shards that are gone. The shards hold at least the difference."""
    dead_letters: int = 0
    tombstones: int = 0
    anomalies: int = 0
    skipped: int = 0
    """Offsets that Kafka no longer held when their turn came."""
    recreations: int = 0
    """Times that the topic was replaced and reading went on, losing an unknown number."""
    largest_shard: int = 0
    """The most memory that one shard has taken, in bytes. It sizes batches of shards."""
    replay_until: int = 0
    """Below this offset the snapshot topic is ahead of Redis, so nothing is emitted."""
    unaudited: bool = False
    """Restored, and the shards' totals are yet to be compared with `count`."""
    log_since: int = 0
    """The offsets in shards up to this version are those of a log that was since replaced."""
    stream_time_ms: int = 0
    """The latest event time seen, on a stream with windows."""
    first_window_ms: int = 0
    """Windows that start before this have expired."""
    busy: str | None = None
    """The command that is rewriting this partition."""
    crowded: dict[str, int] | msgspec.UnsetType = msgspec.UNSET
    """Some keys of a tracked stream with more active sites than `sites`, and how many."""

    @property
    def replaying(self) -> bool:
        return self.offset < self.replay_until

    def successor(self, now_s: float, above: int = 0) -> "Head":
        # Versions follow the clock, so that they keep growing even if Redis goes back in time.
        version = max(self.version + 1, above + 1, int(now_s * 1e6))
        return msgspec.structs.replace(self, version=version, time_ms=int(now_s * 1e3))

    def to_bytes(self) -> bytes:
        return msgspec.json.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes, partition: PartitionId) -> "Head":
        try:
            head = msgspec.json.decode(data, type=cls)
        except (ValueError, RecursionError) as error:
            raise damaged_checkpoint(partition, str(error)) from None
        if head.format != FORMAT:
            raise DamagedError(
                f"the checkpoint of {partition} has format {head.format} and this release "
                f"reads {FORMAT}: run the release that wrote it"
            )
        return head


class Progress(NamedTuple):
    """How far a partition is known to have come, from a witness other than Redis."""

    version: int
    offset: int

    @classmethod
    def of(cls, head: Head) -> "Progress":
        return cls(head.version, max(head.offset, head.replay_until))


class Status(Struct, kw_only=True):
    """The owner's latest word on a partition. It informs answers and decides nothing."""

    checked_ms: int
    end: int | None = None
    problem: str | None = None
    rejecting: str | None = None
    """Why nearly all of the stream's records are dead-lettered, if they were at `judged_ms`."""
    judged_ms: int = 0


class Unsent(NamedTuple):
    """A shard whose latest change is not yet on the snapshot topic."""

    shard: ShardId
    removed_at: int | None
    """The version that removed the shard, or None if it exists."""
    token: bytes


class Emitted(NamedTuple):
    """A record of the snapshot topic. A tombstone has no body."""

    name: ShardName
    version: int
    body: bytes | None


def seal(body: bytes) -> bytes:
    """A shard as stored: a checksum, then the very bytes that the snapshot topic gets."""
    return zlib.crc32(body).to_bytes(4, "big") + body


def unseal(name: ShardName, stored: bytes | None) -> Snapshot:
    if stored is None:
        raise _damaged_shard(name, "it is missing")
    body = memoryview(stored)[4:]
    if zlib.crc32(body).to_bytes(4, "big") != stored[:4]:
        raise _damaged_shard(name, "its checksum is wrong")
    try:
        snapshot = Snapshot.from_bytes(body)
    except RecordError as error:
        raise _damaged_shard(name, str(error)) from None
    if snapshot.shard != name:
        raise _damaged_shard(name, f"it holds {snapshot.shard}")
    return snapshot


def open_sketch(snapshot: Snapshot) -> Sketch:
    try:
        return loads(snapshot.sketch)
    except SketchError as error:
        raise _damaged_shard(snapshot.shard, str(error)) from None


def damaged_checkpoint(partition: PartitionId, cause: str) -> DamagedError:
    return DamagedError(
        f"the checkpoint of {partition} is damaged: {cause}. Rebuild it with "
        f"`sketchpipe restore {partition.stream}`"
    )


def _damaged_shard(name: ShardName, cause: str) -> DamagedError:
    return DamagedError(
        f"the shard of {name} is damaged: {cause}. Rebuild it with `sketchpipe restore "
        f"{name.stream}`, or drop it with `sketchpipe reset {name.stream} --key KEY`"
    )
