"""Choosing the shards of a query, and merging them."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from sketchpipe.app._core.emitter import groups
from sketchpipe.app._core.state import PartitionId, ShardId, open_sketch, unseal
from sketchpipe.app._store.catalog import Catalog, PartitionView
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.operators import Sketch, SketchError, merge_all
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConflictError, NotFoundError, QueryError, UnavailableError
from sketchpipe.schemas.queries import Query

_MAX_NAMED = 5


class Merged(NamedTuple):
    sketch: Sketch
    keys: int
    shards: int
    unknown_keys: list[str]
    views: list[PartitionView]


class Selector:
    def __init__(self, store: RedisStore, limits: Limits) -> None:
        self._store = store
        self._catalog = Catalog(store)
        self._limits = limits

    def merge(self, query: Query) -> Merged:
        self._check_count(len(query.keys))
        # Read before the shards, so that the answer is at least as fresh as it says.
        views = self._catalog.views(query.stream)
        chosen, keys = self._choose(query, [view.id for view in views])
        sketches = self._sketches(views, chosen)
        first = next(sketches, None)
        if first is None:
            raise _nothing(query, views)
        try:
            sketch = merge_all(chain([first], sketches))
        except SketchError as error:
            raise ConflictError(f"the shards of {query.stream} do not merge: {error}") from None
        unknown = [key for key in dict.fromkeys(query.keys) if key not in keys]
        return Merged(sketch, len(keys), sum(map(len, chosen.values())), unknown, views)

    def _choose(
        self, query: Query, partitions: list[PartitionId]
    ) -> tuple[dict[PartitionId, set[ShardId]], set[str]]:
        found = self._catalog.shards_of(partitions, query.keys)
        if query.prefix is not None or not query.keys:
            found = chain(found, self._catalog.shards_under(partitions, query.prefix or ""))
        chosen: dict[PartitionId, set[ShardId]] = defaultdict(set)
        keys: set[str] = set()
        for partition, shard in found:
            chosen[partition].add(shard)
            keys.add(shard[0])
            self._check_count(len(keys))
        return chosen, keys

    def _sketches(
        self, views: list[PartitionView], chosen: dict[PartitionId, set[ShardId]]
    ) -> Iterator[Sketch]:
        first: tuple[str, int | None] | None = None
        for view in views:
            if view.id not in chosen:
                continue
            if view.head is None:
                raise _unreadable(view)
            for group in groups(sorted(chosen[view.id]), view.head):
                for shard, stored in zip(group, self._store.shards(view.id, group), strict=True):
                    if stored is None:
                        self._store.head(view.id)  # Raises unless it was removed on purpose.
                        continue
                    sketch = open_sketch(unseal(view.id.name(shard), stored))
                    dim = getattr(sketch, "dim", None)
                    first = first or (shard[0], dim)
                    if dim != first[1]:
                        raise ConflictError(
                            f"keys of different dimensions cannot be merged: {quoted(first[0])} "
                            f"has {first[1]} and {quoted(shard[0])} has {dim}. Choose keys of "
                            "one dimension"
                        )
                    yield sketch

    def _check_count(self, keys: int) -> None:
        if keys > self._limits.query_keys:
            raise QueryError(
                f"the query covers more keys than limits.query_keys ({self._limits.query_keys})"
            )


def name_keys(keys: list[str] | tuple[str, ...]) -> str:
    more = f" and {len(keys) - _MAX_NAMED} more" if len(keys) > _MAX_NAMED else ""
    return ", ".join(map(quoted, keys[:_MAX_NAMED])) + more


def _unreadable(view: PartitionView) -> Exception:
    problem = view.problems[0] if view.problems else f"Redis has no checkpoint of {view.id}"
    return UnavailableError(problem)


def _nothing(query: Query, views: list[PartitionView]) -> Exception:
    for view in views:
        if view.head is None and view.problems:
            return _unreadable(view)  # The key may well have been there.
    wanted = [name_keys(query.keys)] if query.keys else []
    if query.prefix:
        wanted.append(f"the prefix {quoted(query.prefix)}")
    if wanted:
        message = f"no key of stream {query.stream} matches {' or '.join(wanted)}"
    else:
        message = f"stream {query.stream} has no keys yet"
    problems = [problem for view in views for problem in view.problems]
    return NotFoundError(f"{message}; {problems[0]}" if problems else message)
