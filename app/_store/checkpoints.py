"""The core's Store, on Redis."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from zlib_ng import zlib_ng

from sketchpipe.app._state.state import (
    Head,
    PartitionId,
    Round,
    ShardId,
    Status,
    Tombstone,
    Window,
    damaged_checkpoint,
)
from sketchpipe.app._state.stored import Changes, LongTail, Stamp, Stored
from sketchpipe.app._store import layout
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._store.stream_keys import StreamKeys
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError

# Redis serves no one else while a script runs, so a longer read would hold up a checkpoint.
_READ_BYTES = 2**20
# Data this large is an argument of its own: packing would copy it, and redis-py does not.
_OWN_ARGUMENT_BYTES = 2**14


class RedisStore:
    def __init__(self, config: Config) -> None:
        self.connection = Connection(config)
        self._name = config.name
        self._stream_keys = StreamKeys(self.connection, config.name)

    def keys(self, partition: PartitionId) -> layout.PartitionKeys:
        return layout.partition_keys(self._name, partition)

    def stream_key(self, stream: str, role: str) -> str:
        return layout.stream_key(self._name, stream, role)

    def head(self, partition: PartitionId) -> Head | None:
        state, version, expected, shards, names, pages_whole = self.run("head", partition)
        if not (b"%d" % shards == b"%d" % names == (expected or b"0")):
            listed = "no" if expected is None else expected.decode(errors="replace")
            raise damaged_checkpoint(
                partition, f"it lists {listed} shards and Redis holds {min(shards, names)}"
            )
        if not pages_whole:
            raise damaged_checkpoint(partition, "pages of its shards are missing")
        if state is None and version is None:
            return None
        head = Head.from_bytes(state or b"", partition)
        if version != b"%d" % head.version:
            raise damaged_checkpoint(partition, "its two copies of the version differ")
        return head

    def read(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[Stored | None]:
        found = self.run(
            "read", partition, layout.packed(list(map(layout.field, ids))), _READ_BYTES
        )
        return [layout.stored(*parts) if parts else None for parts in found]

    def peek(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[Stored | None]:
        with self.connection.use() as client:
            entries = client.hmget(self.keys(partition).shards, list(map(layout.field, ids)))
        return [None if entry is None else layout.stored(entry) for entry in entries]

    def claim_dims(self, stream: str, dims: Mapping[str, int]) -> dict[str, int]:
        return self._stream_keys.claim_dims(stream, dims)

    def checkpoint(
        self, partition: PartitionId, expected: int, head: Head, changes: Changes
    ) -> dict[ShardId, LongTail] | None:
        names = list(map(layout.field, changes.added))
        added = changes.added.values()
        data = [addition.data for addition in added]
        columns = (
            names,
            [False if len(each) >= _OWN_ARGUMENT_BYTES else each for each in data],
            list(map(zlib_ng.adler32, data)),
            [addition.count for addition in added],
            [addition.dim for addition in added],
            [addition.window_ms for addition in added],
            list(map(layout.field, changes.removed)),
        )
        stamp = Stamp(head.version, head.offset, head.time_ms).to_bytes()
        arguments: list[Any] = [expected, head.version, head.to_bytes(), stamp]
        arguments += (
            changes.long_tail,
            int(changes.ends_round) or 2 * changes.merging,
            layout.packed(columns),
        )
        arguments += [memoryview(each) for each in data if len(each) >= _OWN_ARGUMENT_BYTES]
        for shard, folded in changes.folded.items():
            arguments += (layout.field(shard), layout.entry(folded), memoryview(folded.sketch))
        for window, total in changes.totals.items():
            arguments += (b"", layout.window_field(window), memoryview(total or b""))
        if (long := self.run("checkpoint", partition, *arguments)) is None:
            return None
        return layout.long_tails(zip(long[::2], long[1::2], strict=True))

    def has_format_1(self, partition: PartitionId) -> bool:
        with self.connection.use() as client:
            counted, shards = client.hmget(self.keys(partition).head, "format_1", "shards")
        # A head of format 1 has no such count, and then all its shards have that format.
        return (counted or shards) not in (None, b"0")

    def long_tails(self, partition: PartitionId) -> dict[ShardId, LongTail]:
        with self.connection.use() as client:
            return layout.long_tails(client.hscan_iter(self.keys(partition).long, count=5000))

    def report(self, partition: PartitionId, status: Status) -> int:
        keys = self.keys(partition)
        with self.connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            pipeline.sadd(self.stream_key(partition.stream, "partitions"), partition.number)
            pipeline.hset(keys.status, "owner", msgspec.json.encode(status))
            unlisted, _ = pipeline.execute()
        if unlisted:  # The set of partitions may have been lost, so list the others again too.
            self._stream_keys.relist(partition.stream)
        return self.version(partition)

    def partitions(self, stream: str) -> list[PartitionId]:
        with self.connection.use() as client:
            numbers = client.smembers(self.stream_key(stream, "partitions"))
        listed = [PartitionId(stream, number) for number in sorted(map(int, numbers))]
        return listed or self._stream_keys.relist(stream)

    def expired(self, partition: PartitionId, first_window_ms: int, most: int) -> list[ShardId]:
        index = self.keys(partition).windows
        with self.connection.use() as client:
            names = client.zrangebyscore(index, "-inf", f"({first_window_ms}", 0, most)
        return list(map(layout.shard_id, names))

    def windows(
        self, partition: PartitionId, since_ms: int = 0, until_ms: int | None = None, most: int = -1
    ) -> list[Window]:
        found = self.run("windows", partition, *layout.scores(since_ms, until_ms), most)
        return [
            Window(None if start < 0 else start, shards, bool(has_total))
            for start, shards, has_total in zip(found[::3], found[1::3], found[2::3], strict=True)
        ]

    def total(self, partition: PartitionId, window: int | None) -> bytes | None:
        with self.connection.use() as client:
            found: bytes | None = client.hget(
                self.keys(partition).totals, layout.window_field(window)
            )
        return found

    def scan(
        self, partition: PartitionId, span: tuple[int, int] | None, after: str | None, most: int
    ) -> tuple[list[ShardId], str | None]:
        name = b"" if after is None else layout.field((after, None)) + layout.ABOVE_ALL
        found = self.run("scan", partition, *layout.scores(*(span or (0, None))), name, most)
        lists = [list(map(layout.shard_id, names)) for names in found[1:]]
        # Past the end of a window's list that was cut, that window may have more keys.
        last = min((some[-1][0] for some in lists if len(some) == found[0]), default=None)
        return sorted(s for some in lists for s in some if last is None or s[0] <= last), last

    def pause_coarsening(self, stream: str, seconds: float) -> None:
        with self.connection.use() as client:
            client.set(self.stream_key(stream, "reading"), 1, px=round(1000 * seconds))

    def coarsening_paused(self, stream: str) -> bool:
        with self.connection.use() as client:
            return bool(client.exists(self.stream_key(stream, "reading")))

    def status(self, partition: PartitionId) -> Status | None:
        with self.connection.use() as client:
            return Status.from_bytes(client.hget(self.keys(partition).status, "owner"))

    def stream_time_ms(self, stream: str) -> int:
        partitions, latest = self.partitions(stream), 0
        with self.connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            for partition in partitions:
                pipeline.hget(self.keys(partition).head, "state")
            states = pipeline.execute(raise_on_error=False)
        for partition, state in zip(partitions, states, strict=True):
            if isinstance(state, bytes):
                with contextlib.suppress(DamagedError):  # Its own owner reports it.
                    latest = max(latest, Head.from_bytes(state, partition).stream_time_ms)
        return latest

    def names_of(self, partition: PartitionId, keys: list[bytes], most: int = -1) -> list[bytes]:
        """The names of up to `most` shards of each key. The keys are from `layout.key_fields`."""
        return list(self.run("names_of", partition, layout.packed(keys), most))

    def forget_unused_dims(self, stream: str, keys: Sequence[str]) -> None:
        fields = layout.key_fields(keys)
        names = (name for p in self.partitions(stream) for name in self.names_of(p, fields, 1))
        used = {layout.shard_id(name)[0] for name in names}
        self.forget_dims(stream, [key for key in keys if key not in used])

    def version(self, partition: PartitionId) -> int:
        with contextlib.suppress(DamagedError), self.connection.use() as client:
            version = client.hget(self.keys(partition).head, "version") or b""
            if version.isdigit():
                return int(version)
        return 0

    def wipe(self, partition: PartitionId, expected: int, head: Head) -> bool:
        with self.connection.use() as client:
            wiped = self.run("wipe", partition, expected, head.version, head.to_bytes())
            client.sadd(self.stream_key(partition.stream, "partitions"), partition.number)
        return bool(wiped)

    def shard_ids(self, partition: PartitionId, key: str | None = None) -> list[ShardId]:
        start = b"" if key is None else layout.field((key, None))
        with self.connection.use() as client:
            names = client.zrangebylex(self.keys(partition).names, *layout.span(start))
        return list(map(layout.shard_id, names))

    def forget_dims(self, stream: str, keys: Sequence[str] | None = None) -> None:
        with self.connection.use() as client:
            if keys is None:
                client.unlink(self.stream_key(stream, "dims"))
            elif keys:
                client.hdel(self.stream_key(stream, "dims"), *keys)

    def round(self, partition: PartitionId, most: int) -> Round | None:
        if not (found := self.run("round", partition, most)):
            return None
        start, latest, names, due, oldest, resends = found
        return Round(
            start=Head.from_bytes(start, partition),
            latest=Head.from_bytes(latest, partition),
            shards=list(map(layout.shard_id, names)),
            due=due,
            oldest_version=oldest and int(float(oldest)),
            resends=int(resends),
        )

    def end_round(self, partition: PartitionId, start: Head) -> None:
        self.run("end_round", partition, start.version)

    def mark_sent(
        self, partition: PartitionId, stamps: Mapping[ShardId, bytes | None], listed: Round
    ) -> None:
        sent = [False if stamp is None else stamp for stamp in stamps.values()]
        columns = list(map(layout.field, stamps)), sent
        self.run(
            "mark_sent",
            partition,
            layout.packed(columns),
            listed.latest.version + 1,
            listed.resends,
        )

    def tombstones(self, partition: PartitionId) -> list[Tombstone]:
        with self.connection.use() as client:
            entries = dict(client.hscan_iter(self.keys(partition).unsent, count=5000))
        found = [
            Tombstone(layout.shard_id(name), int(token[1:].partition(b":")[0]), token)
            for name, token in entries.items()
        ]
        # During a rolling upgrade, a worker of format 1 may still list a snapshot here.
        if strays := [entry for entry in found if entry.token.startswith(b"+")]:
            self.mark_removed(partition, strays)
        return [entry for entry in found if entry.token.startswith(b"-")]

    def mark_removed(self, partition: PartitionId, sent: Sequence[Tombstone]) -> None:
        pairs = [part for entry in sent for part in (layout.field(entry.shard), entry.token)]
        self.run("mark_removed", partition, *pairs)

    def report_emission(self, partition: PartitionId, problem: str | None) -> None:
        with self.connection.use() as client:
            if problem:
                client.hset(self.keys(partition).status, "emission", problem)
            else:
                client.hdel(self.keys(partition).status, "emission")

    def run(self, script: str, partition: PartitionId, *arguments: Any) -> Any:
        return self.connection.run(script, list(self.keys(partition)), list(arguments))
