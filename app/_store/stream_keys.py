"""A stream's two keys, `partitions` and `dims`, and rebuilding them from its partitions.

In a cluster they live on one node, which can be lost or go back while partitions on other nodes
stay as they were. `dims` holds a revision, by whose absence or decline a claim notices that.
"""

import contextlib
from collections.abc import Iterator, Mapping
from itertools import chain, count
from typing import Any

from sketchpipe.app._state.state import PartitionId, ShardId
from sketchpipe.app._state.stored import outline
from sketchpipe.app._store import layout
from sketchpipe.app._store.connection import Connection
from sketchpipe.schemas.errors import DamagedError

# Lost partitions leave gaps in the numbers, but no node holds this many in a row.
_PROBES = 64
_PAGE = 2000
# An entry of format 1 holds its whole sketch.
_PAGE_OF_FORMAT_1 = 16


class StreamKeys:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self._name = connection, name
        self._revisions: dict[str, int] = {}

    def claim_dims(self, stream: str, dims: Mapping[str, int]) -> dict[str, int]:
        key, seen = layout.stream_key(self._name, stream, "dims"), self._revisions.get(stream, 0)
        pairs = list(chain.from_iterable(dims.items()))
        if not (answer := self._connection.run("claim_dims", [key], [seen, 0, *pairs])):
            for partition in self.relist(stream):
                # Its own owner reports a damaged partition.
                with contextlib.suppress(DamagedError), self._connection.use() as client:
                    self._claim_stored(client, key, partition)
            answer = self._connection.run("claim_dims", [key], [seen, 1, *pairs])
        self._revisions[stream], claimed = answer
        return dict(zip(dims, map(int, claimed), strict=True))

    def relist(self, stream: str) -> list[PartitionId]:
        """List every partition that has a checkpoint in `partitions`, and return them."""
        found: list[PartitionId] = []
        with self._connection.use() as client:
            for first in count(0, _PROBES):
                block = [PartitionId(stream, number) for number in range(first, first + _PROBES)]
                pipeline = client.pipeline(transaction=False)
                for partition in block:
                    pipeline.exists(layout.partition_keys(self._name, partition).head)
                if not any(held := pipeline.execute()):
                    break
                found += (partition for partition, has in zip(block, held, strict=True) if has)
            if found:
                key = layout.stream_key(self._name, stream, "partitions")
                client.sadd(key, *(partition.number for partition in found))
        return found

    def _claim_stored(self, client: Any, dims_key: str, partition: PartitionId) -> None:
        keys = layout.partition_keys(self._name, partition)
        old = client.hget(keys.head, "format_1") != b"0"
        for shards in _pages(client, keys.names):
            claims = client.hmget(dims_key, [key for key, _ in shards])
            unclaimed = [shard for shard, dim in zip(shards, claims, strict=True) if dim is None]
            stride = _PAGE_OF_FORMAT_1 if old else _PAGE
            for start in range(0, len(unclaimed), stride):
                some = unclaimed[start : start + stride]
                entries = client.hmget(keys.shards, list(map(layout.field, some)))
                pipeline = client.pipeline(transaction=False)
                for shard, entry in zip(some, entries, strict=True):
                    with contextlib.suppress(DamagedError):
                        if entry and (
                            dim := outline(partition.name(shard), layout.stored(entry))[1]
                        ):
                            pipeline.hsetnx(dims_key, shard[0], dim)
                pipeline.execute()


def _pages(client: Any, index: str) -> Iterator[list[ShardId]]:
    start = b"-"
    while names := client.zrangebylex(index, start, b"+", 0, _PAGE):
        yield list(map(layout.shard_id, names))
        start = b"(" + names[-1]
