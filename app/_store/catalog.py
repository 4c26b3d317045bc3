"""Finding partitions, keys and shards in Redis. It only reads."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.obstacles import Obstacle
from sketchpipe.app._state.state import Head, PartitionId, Status, Window
from sketchpipe.app._state.stored import open_shard
from sketchpipe.app._store import layout
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.schemas.errors import DamagedError

_PAGE = 5000
_CHUNK_HEAD_BYTES = 16

Obstacles = Callable[[], Mapping[PartitionId, Obstacle]]


Hashes = NDArray[np.uint64]


class MovedError(Exception):
    """The shard that a listing was to go on from is gone, so it must begin again."""


class PartitionView(NamedTuple):
    id: PartitionId
    head: Head | None
    status: Status | None
    problems: list[str]


class Catalog:
    def __init__(self, store: RedisStore, obstacles: Obstacles = dict) -> None:
        """`obstacles` gives the problems of partitions whose own reports do not reach Redis."""
        self._obstacles = obstacles
        self._store = store
        self._connection = store.connection

    def views(self, stream: str) -> list[PartitionView]:
        obstacles = {p: each for p, each in self._obstacles().items() if p.stream == stream}
        partitions = sorted({*self._store.partitions(stream), *obstacles})
        with self._connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            for partition in partitions:
                # The status is read first, so that the head is at least as fresh as it says.
                pipeline.hmget(self._store.keys(partition).status, "owner", "emission")
                pipeline.hget(self._store.keys(partition).head, "state")
            replies = pipeline.execute()
        views = list(map(_view, partitions, replies[::2], replies[1::2]))
        for view in views:
            current = view.status and view.status.is_current(time.time())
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

    def names_of(
        self, partition: PartitionId, keys: list[bytes], windowed: bool
    ) -> Iterator[list[bytes]]:
        """In pages. The keys are as `layout.key_fields` gives them."""
        index = self._store.keys(partition)
        if keys and not windowed:
            with self._connection.use() as client:  # The state may be of other settings.
                windowed = bool(client.exists(index.windows))
        for first in range(0, len(keys), _PAGE):
            page = keys[first : first + _PAGE]
            if windowed:
                yield self._store.names_of(partition, page)
                continue
            # A key has at most one shard, and one ZMSCORE is cheaper than a range for each key.
            with self._connection.use() as client:
                scores = client.zmscore(index.names, page)
            yield [name for name, score in zip(page, scores, strict=True) if score is not None]

    def names_under(self, partition: PartitionId, prefix: str) -> Iterator[list[bytes]]:
        """In pages, by key and then by window."""
        start, end = layout.span(layout.escape(prefix))
        while True:
            with self._connection.use() as client:
                names = client.zrangebylex(self._store.keys(partition).names, start, end, 0, _PAGE)
            yield names
            if len(names) < _PAGE:
                return
            start = b"(" + names[-1]

    def names_in(
        self, partition: PartitionId, since_ms: int, until_ms: int | None
    ) -> Iterator[list[bytes]]:
        """In pages, by window and then by key. Raises MovedError."""
        after, scores = b"", layout.scores(since_ms, until_ms)
        while (
            names := self._store.run("in_windows", partition, *scores, after, _PAGE)
        ) is not None:
            yield names
            if len(names) < _PAGE:
                return
            after = names[-1]
        raise MovedError

    def counts(self, partition: PartitionId, names: list[bytes]) -> list[int | None]:
        """The rows or items in each shard. None for one that is gone."""
        counts = self._store.run("counts", partition, layout.packed(names))
        if min(counts, default=0) >= 0:
            return list(counts)
        unknown = [place for place, count in enumerate(counts) if count < 0]
        ids = [layout.shard_id(names[place]) for place in unknown]
        for place, found in zip(unknown, read_shards(self._store, partition, ids), strict=True):
            shard, stored = found
            counts[place] = stored and open_shard(partition.name(shard), stored).count
        return list(counts)

    def key_hashes(self, partition: PartitionId, windows: Sequence[Window]) -> list[Hashes]:
        """For each window, 64 bits of each of its keys. Far less to read than their names."""
        first, last = windows[0].start or 0, windows[-1].start or 0
        with self._connection.use() as client:
            chunks = client.zrangebyscore(self._store.keys(partition).members, first, last)
        parts = defaultdict(list)
        for chunk in chunks:
            parts[int.from_bytes(chunk[:8], "big")].append(memoryview(chunk)[_CHUNK_HEAD_BYTES:])
        found = []
        for start, shards, _ in windows:
            hashes = np.frombuffer(b"".join(parts[start or 0]), np.uint64)
            if len(hashes) > shards:  # A key that was removed is listed twice.
                distinct, times = np.unique(hashes, return_counts=True)
                hashes = distinct[times % 2 == 1]
            found.append(hashes if len(hashes) >= shards else self._hash_names(partition, start))
        return found

    def _hash_names(self, partition: PartitionId, start: int | None) -> Hashes:
        """For state of format 1, which has no list of members."""
        if start is None:
            pages = self.names_under(partition, "")
        else:
            pages = self.names_in(partition, start, start + 1)
        keys = (layout.key_part(name) for names in pages for name in names)
        digests = (hashlib.sha1(key, usedforsecurity=False).digest()[:8] for key in keys)
        return np.frombuffer(b"".join(digests), np.uint64)


def _view(partition: PartitionId, report: list[bytes | None], state: bytes | None) -> PartitionView:
    owner, emission = report
    status = Status.from_bytes(owner)
    problems = [status.problem] if status and status.problem else []
    if emission:
        problems.append(emission.decode(errors="replace"))
    head = None
    try:
        head = None if state is None else Head.from_bytes(state, partition)
    except DamagedError as error:
        problems.append(str(error))
    return PartitionView(partition, head, status, problems)
