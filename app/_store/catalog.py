"""Finding partitions, keys and shards in Redis. It only reads."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec

from sketchpipe.app._state.obstacles import Obstacle
from sketchpipe.app._state.state import Head, PartitionId, ShardId, Status
from sketchpipe.app._store import layout
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.schemas.errors import DamagedError

_PAGE = 5000
# A worker that can write reports more often than this.
_CURRENT_MS = 4000

Obstacles = Callable[[], Mapping[PartitionId, Obstacle]]


class PartitionView(NamedTuple):
    id: PartitionId
    head: Head | None
    status: Status | None
    problems: list[str]


class Catalog:
    def __init__(self, store: RedisStore, obstacles: Obstacles = dict) -> None:
        """`obstacles` speaks for the partitions whose own reports do not reach Redis."""
        self._obstacles = obstacles
        self._store = store
        self._connection = store.connection

    def views(self, stream: str) -> list[PartitionView]:
        obstacles = {p: each for p, each in self._obstacles().items() if p.stream == stream}
        partitions = sorted({*self._store.partitions(stream), *obstacles})
        with self._connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            for partition in partitions:
                # The status first: the head must be at least as fresh as it claims.
                pipeline.hmget(self._store.keys(partition).status, "owner", "emission")
                pipeline.hget(self._store.keys(partition).head, "state")
            replies = pipeline.execute()
        views = list(map(_view, partitions, replies[::2], replies[1::2]))
        for view in views:
            current = view.status and view.status.latest_ms > time.time() * 1000 - _CURRENT_MS
            if (obstacle := obstacles.get(view.id)) and not current:
                view.problems[:] = dict.fromkeys([obstacle.message, *view.problems])
        return views

    def keys(self, stream: str, prefix: str, after: str | None, limit: int) -> list[str]:
        """The first `limit` keys past `after`, in the order of their code points."""
        start, end = layout.span(layout.escape(prefix))
        if after is not None:
            start = max(start, b"[" + layout.field((after, None)) + layout.ABOVE_ALL)
        found: set[str] = set()
        for partition in self._store.partitions(stream):
            index = self._store.keys(partition).names
            names = self._connection.run("first_shards", [index], [start, end, limit])
            found.update(layout.shard_id(name)[0] for name in names)
        return sorted(found)[:limit]

    def shards_of(
        self, partitions: Sequence[PartitionId], keys: Sequence[str]
    ) -> Iterator[tuple[PartitionId, ShardId]]:
        for first in range(0, len(keys), _PAGE):
            for partition in partitions:
                for shard in self._store.shards_of(partition, keys[first : first + _PAGE]):
                    yield partition, shard

    def shards_under(
        self, partitions: Sequence[PartitionId], prefix: str
    ) -> Iterator[tuple[PartitionId, ShardId]]:
        for partition in partitions:
            start, end = layout.span(layout.escape(prefix))
            while True:
                with self._connection.use() as client:
                    names = client.zrangebylex(
                        self._store.keys(partition).names, start, end, 0, _PAGE
                    )
                yield from ((partition, layout.shard_id(name)) for name in names)
                if len(names) < _PAGE:
                    break
                start = b"(" + names[-1]


def _view(partition: PartitionId, report: list[bytes | None], state: bytes | None) -> PartitionView:
    owner, emission = report
    try:
        status = msgspec.json.decode(owner or b"", type=Status)
    except ValueError:
        status = None
    problems = [status.problem] if status and status.problem else []
    if emission:
        problems.append(emission.decode(errors="replace"))
    head = None
    try:
        head = None if state is None else Head.from_bytes(state, partition)
    except DamagedError as error:
        problems.append(str(error))
    return PartitionView(partition, head, status, problems)
