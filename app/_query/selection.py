"""Choosing the shards of a query, and merging them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from sketchpipe.app._core.emitter import groups
from sketchpipe.app._core.state import PartitionId, ShardId, open_sketch, unseal
from sketchpipe.app._store.catalog import Catalog, PartitionView
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.operators import Sketch, SketchError, merge_all
from sketchpipe.schemas._ranges import TimeRange, no_windows
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas._times import iso_time
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConflictError, NotFoundError, QueryError, UnavailableError
from sketchpipe.schemas.queries import Query

_MAX_NAMED = 5


class Merged(NamedTuple):
    sketch: Sketch
    keys: int
    shards: int
    unknown_keys: list[str]
    views: list[PartitionView]
    windows: list[int]
    """The starts of the windows merged, in order. Empty on a stream without windows."""


class Selector:
    def __init__(self, store: RedisStore, limits: Limits) -> None:
        self._store = store
        self._catalog = Catalog(store)
        self._limits = limits

    def merge(self, stream: StreamConfig, query: Query) -> Merged:
        self._check_count(len(query.keys))
        span = TimeRange.parse(query.since, query.until, time.time())
        if span.bounded and not stream.window:
            raise no_windows(stream.name)
        # Read before the shards, so that the answer is at least as fresh as it says.
        views = self._catalog.views(query.stream)
        chosen, keys = self._choose(query, views, span, stream.window_ms or 0)
        sketches = self._sketches(views, chosen)
        first = next(sketches, None)
        if first is None:
            raise _nothing(query, views)
        try:
            sketch = merge_all(chain([first], sketches))
        except SketchError as error:
            raise ConflictError(f"the shards of {query.stream} do not merge: {error}") from None
        unknown = [key for key in dict.fromkeys(query.keys) if key not in keys]
        windows = sorted({w for shards in chosen.values() for _, w in shards if w is not None})
        return Merged(sketch, len(keys), sum(map(len, chosen.values())), unknown, views, windows)

    def _choose(
        self, query: Query, views: list[PartitionView], span: TimeRange, window_ms: int
    ) -> tuple[dict[PartitionId, set[ShardId]], set[str]]:
        partitions = [view.id for view in views]
        # A window that one partition has dropped would be partial, so it is gone from all.
        first_ms = max((view.head.first_window_ms for view in views if view.head), default=0)
        found = self._catalog.shards_of(partitions, query.keys)
        if query.prefix is not None or not query.keys:
            found = chain(found, self._catalog.shards_under(partitions, query.prefix or ""))
        chosen: dict[PartitionId, set[ShardId]] = defaultdict(set)
        keys: set[str] = set()
        for partition, shard in found:
            window = shard[1]
            if window is not None and not (window >= first_ms and span.touches(window, window_ms)):
                continue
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


def coverage(stream: StreamConfig, merged: Merged) -> dict[str, Any]:
    """What an answer really covers: whole windows, from the first with data to the last."""
    covered: dict[str, Any] = {"keys": merged.keys, "shards": merged.shards}
    if stream.window_ms:
        covered["windows"] = len(merged.windows)
        covered["since"] = iso_time(merged.windows[0])
        covered["until"] = iso_time(merged.windows[-1] + stream.window_ms)
    return covered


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
    if query.since or query.until:
        message = message.removesuffix(" yet") + " in that range of time"
    problems = [problem for view in views for problem in view.problems]
    return NotFoundError(f"{message}; {problems[0]}" if problems else message)
