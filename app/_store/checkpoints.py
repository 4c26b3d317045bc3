"""The core's Store, on Redis."""

import contextlib
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec

from sketchpipe.app._state.state import (
    Head,
    PartitionId,
    ShardId,
    Status,
    Unsent,
    damaged_checkpoint,
)
from sketchpipe.app._store import layout
from sketchpipe.app._store.connection import Connection
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError


class RedisStore:
    def __init__(self, config: Config) -> None:
        self.connection = Connection(config)
        self._name = config.name

    def keys(self, partition: PartitionId) -> layout.PartitionKeys:
        return layout.partition_keys(self._name, partition)

    def stream_key(self, stream: str, role: str) -> str:
        return layout.stream_key(self._name, stream, role)

    def head(self, partition: PartitionId) -> Head | None:
        keys = self.keys(partition)
        state, version, expected, shards, names = self.connection.run("head", list(keys[:3]), [])
        if not (b"%d" % shards == b"%d" % names == (expected or b"0")):
            listed = "no" if expected is None else expected.decode(errors="replace")
            raise damaged_checkpoint(
                partition, f"it lists {listed} shards and Redis holds {min(shards, names)}"
            )
        if state is None and version is None:
            return None
        head = Head.from_bytes(state or b"", partition)
        if version != b"%d" % head.version:
            raise damaged_checkpoint(partition, "its two copies of the version differ")
        return head

    def shards(self, partition: PartitionId, ids: Sequence[ShardId]) -> list[bytes | None]:
        with self.connection.use() as client:
            return list(client.hmget(self.keys(partition).shards, list(map(layout.field, ids))))

    def claim_dims(self, stream: str, dims: Mapping[str, int]) -> dict[str, int]:
        pairs = list(chain.from_iterable(dims.items()))
        claimed = self.connection.run("claim_dims", [self.stream_key(stream, "dims")], pairs)
        return dict(zip(dims, map(int, claimed), strict=True))

    def checkpoint(
        self,
        partition: PartitionId,
        expected: int,
        head: Head,
        writes: Mapping[ShardId, bytes],
        removals: Sequence[ShardId] = (),
    ) -> bool:
        arguments: list[Any] = [expected, head.version, head.to_bytes(), len(writes)]
        for shard, sealed in writes.items():
            arguments += (layout.field(shard), sealed)
        arguments += map(layout.field, removals)
        return bool(self.connection.run("checkpoint", list(self.keys(partition)[:5]), arguments))

    def report(self, partition: PartitionId, status: Status) -> int:
        keys = self.keys(partition)
        with self.connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            pipeline.sadd(self.stream_key(partition.stream, "partitions"), partition.number)
            pipeline.hset(keys.status, "owner", msgspec.json.encode(status))
            pipeline.execute()
        return self.version(partition)

    def partitions(self, stream: str) -> list[PartitionId]:
        with self.connection.use() as client:
            numbers = client.smembers(self.stream_key(stream, "partitions"))
        return [PartitionId(stream, number) for number in sorted(map(int, numbers))]

    def expired(self, partition: PartitionId, first_window_ms: int, most: int) -> list[ShardId]:
        index = self.keys(partition).windows
        with self.connection.use() as client:
            names = client.zrangebyscore(index, "-inf", f"({first_window_ms}", 0, most)
        return list(map(layout.shard_id, names))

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

    def shards_of(
        self, partition: PartitionId, keys: Sequence[str], most: int = -1
    ) -> list[ShardId]:
        """Up to `most` shards of each key."""
        starts = [layout.field((key, None)) for key in keys]
        names = self.connection.run("shards_of", [self.keys(partition).names], [most, *starts])
        return list(map(layout.shard_id, names))

    def forget_unused_dims(self, stream: str, keys: Sequence[str]) -> None:
        used = {key for p in self.partitions(stream) for key, _ in self.shards_of(p, keys, 1)}
        self.forget_dims(stream, [key for key in keys if key not in used])

    def version(self, partition: PartitionId) -> int:
        with contextlib.suppress(DamagedError), self.connection.use() as client:
            version = client.hget(self.keys(partition).head, "version") or b""
            if version.isdigit():
                return int(version)
        return 0

    def wipe(self, partition: PartitionId, expected: int, head: Head) -> bool:
        arguments = [expected, head.version, head.to_bytes()]
        with self.connection.use() as client:
            wiped = self.connection.run("wipe", list(self.keys(partition)), arguments)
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

    def unsent(self, partition: PartitionId) -> list[Unsent]:
        with self.connection.use() as client:
            entries = dict(client.hscan_iter(self.keys(partition).unsent, count=5000))
        return [
            Unsent(
                layout.shard_id(name),
                int(token[1:].partition(b":")[0]) if token.startswith(b"-") else None,
                token,
            )
            for name, token in entries.items()
        ]

    def mark_sent(self, partition: PartitionId, sent: Sequence[Unsent]) -> None:
        keys = self.keys(partition)
        pairs = [part for entry in sent for part in (layout.field(entry.shard), entry.token)]
        self.connection.run("mark_sent", [keys.head, keys.shards, keys.unsent], pairs)

    def report_emission(self, partition: PartitionId, problem: str | None) -> None:
        with self.connection.use() as client:
            if problem:
                client.hset(self.keys(partition).status, "emission", problem)
            else:
                client.hdel(self.keys(partition).status, "emission")
