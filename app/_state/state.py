"""What a checkpoint stores for a partition, beside its shards."""

from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from sketchpipe.operators import Sketch, algorithms, create
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import ShardName

# Format 2 has tails. Its head has the same fields, and its number keeps older workers out.
FORMAT = 2


class PartitionId(NamedTuple):
    stream: str
    number: int

    def __str__(self) -> str:
        return f"partition {self.number} of stream {self.stream}"

    def name(self, shard: "ShardId") -> ShardName:
        return ShardName(self.stream, shard[0], self.number, shard[1])


# A key and its window's start. A bare tuple, since one is made for every key of every batch.
ShardId = tuple[str, int | None]


class LastRecord(NamedTuple):
    """If the log later has another record at this offset, it was cut and written again."""

    offset: int
    checksum: int


class LeaderEpoch(NamedTuple):
    """The log had records of this leader epoch up to `end`, or further (see KIP-320)."""

    number: int
    end: int


class Level(NamedTuple):
    """How far a partition's windows have been merged into those of one length."""

    length_ms: int
    done_ms: int
    """Before this, every window is that long or longer, unless it would begin expired."""
    reach_ms: int
    """From this time on, no window is that long. In between, it depends on the key."""


class Head(Struct, kw_only=True):
    """A partition's checkpoint, less its shards."""

    format: int = FORMAT
    version: int = 0
    offset: int
    """The next record to read. All below it are in the shards, or were passed on purpose."""
    topic_id: str | None
    settings: dict[str, Any]
    last_record: LastRecord | None = None
    leader_epoch: LeaderEpoch | None = None
    first_partitions: int = 0
    """How many partitions the topic had when the stream began."""
    time_ms: int = 0
    records: int = 0
    count: int = 0
    removed: int = 0
    """The part of `count` that was in removed shards. The others hold at least the rest."""
    dead_letters: int = 0
    tombstones: int = 0
    filtered: int = 0
    anomalies: int = 0
    skipped: int = 0
    """Offsets that Kafka no longer held when their turn came."""
    recreations: int = 0
    """Times that the topic was replaced and reading went on, losing an unknown number."""
    largest_shard: int = 0
    """The most memory that one shard's sketch has taken, in bytes."""
    replay_until: int = 0
    """Below this offset the snapshot topic is ahead of Redis, so nothing is emitted."""
    unaudited: bool = False
    """Restored, and the shards' totals are yet to be compared with `count`."""
    log_since: int = 0
    """The offsets in shards up to this version are those of a log that was since replaced."""
    stream_time_ms: int = 0
    """The latest event time seen, on a stream with windows."""
    leaps_ms: tuple[int, ...] = ()
    """The times of the last few records, if all are too far ahead to advance the stream time."""
    first_window_ms: int = 0
    """Windows that start before this have expired."""
    expired_before_ms: int = 0
    """After Redis lost writes: earlier windows may be partial, and expire after the replay."""
    levels: tuple[Level, ...] = ()
    """Longest first."""
    merges: int = 0
    """How many steps of coarsening there have been, so that a reader notices one."""
    doubts: tuple[str, ...] = ()
    """Warnings about counted records that may have been misread."""
    busy: str | None = None
    """The command that is rewriting this partition."""
    crowded: dict[str, int] | msgspec.UnsetType = msgspec.UNSET
    """Some keys of a tracked stream with more active sites than `sites`, and how many."""

    @property
    def replaying(self) -> bool:
        return self.offset < self.replay_until

    @property
    def whole_from_ms(self) -> int:
        """The start of the first window that an answer may use."""
        return max(self.first_window_ms, self.expired_before_ms)

    def raise_level(self, length_ms: int, done_ms: int = 0, reach_ms: int = 0) -> None:
        levels = {level.length_ms: level for level in self.levels}
        _, done, reach = levels.get(length_ms) or (0, 0, 0)
        levels[length_ms] = Level(length_ms, max(done, done_ms), max(reach, reach_ms, done_ms))
        self.levels = tuple(sorted(levels.values(), reverse=True))

    def new_sketch(self) -> Sketch:
        """An empty one with the stored settings, whatever the configuration now says."""
        algorithm = self.settings["algorithm"]
        names = (algorithms()[algorithm].options | {"size"}) & self.settings.keys()
        return create(algorithm, **{name: self.settings[name] for name in names})

    def successor(self, now_s: float, above: int = 0) -> "Head":
        # Versions follow the clock, so that they keep growing even if Redis goes back in time.
        version = max(self.version + 1, above + 1, int(now_s * 1e6))
        head = replace(self, format=FORMAT, version=version, time_ms=int(now_s * 1e3))
        if not head.replaying:
            head.first_window_ms, head.expired_before_ms = head.whole_from_ms, 0
        return head

    def to_bytes(self) -> bytes:
        return msgspec.json.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes, partition: PartitionId) -> "Head":
        try:
            head = msgspec.json.decode(data, type=cls)
        except (ValueError, RecursionError) as error:
            raise damaged_checkpoint(partition, str(error)) from None
        if not 1 <= head.format <= FORMAT:
            raise DamagedError(
                f"the checkpoint of {partition} has format {head.format} and this release "
                f"reads up to {FORMAT}: run the release that wrote it"
            )
        return head


class Progress(NamedTuple):
    """How far a partition has come. It is kept outside Redis too, to notice if Redis loses writes.

    The copies are in the metadata of Kafka's committed offset and in the checkpoint record.
    """

    version: int
    offset: int

    @classmethod
    def of(cls, head: Head) -> "Progress":
        return cls(head.version, max(head.offset, head.replay_until))


class Status(Struct, kw_only=True):
    """The owner's latest report on a partition. It is shown in answers, and affects no count."""

    checked_ms: int
    """When Kafka last gave the end of the log, as of the last checkpoint."""
    reported_ms: int = 0
    end: int | None = None
    problem: str | None = None
    rejecting: str | None = None
    """Why nearly all of the stream's records are dead-lettered, if they were at `judged_ms`."""
    judged_ms: int = 0

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "Status | None":
        try:
            return msgspec.json.decode(data or b"", type=cls)
        except ValueError:
            return None

    def is_current(self, now_s: float) -> bool:
        """An owner that can write reports more often than this."""
        return self.latest_ms > (now_s - 4) * 1000

    @property
    def latest_ms(self) -> int:
        return max(self.reported_ms, self.checked_ms)


class Round(NamedTuple):
    """The sending of all snapshots that were due at one checkpoint, and how far it has come."""

    start: Head
    """That checkpoint."""
    latest: Head
    shards: list[ShardId]
    """The next to send, longest due first."""
    due: int
    """How many shards have changed since their last snapshot, in this round or after it."""
    oldest_version: int | None
    """The version of the change that has waited longest."""
    resends: int
    """Grows whenever a sender finds that what it sent was stale."""


class Window(NamedTuple):
    """One window of a partition. On a stream without windows, all of the partition."""

    start: int | None
    shards: int
    has_total: bool


class Tombstone(NamedTuple):
    """A shard whose removal is not yet on the snapshot topic."""

    shard: ShardId
    version: int
    token: bytes


class Emitted(NamedTuple):
    """A record of the snapshot topic. A tombstone has no body."""

    name: ShardName
    version: int
    body: bytes | None


def damaged_checkpoint(partition: PartitionId, cause: str) -> DamagedError:
    return DamagedError(
        f"the checkpoint of {partition} is damaged: {cause}. Rebuild it with "
        f"`sketchpipe restore {partition.stream}`"
    )
