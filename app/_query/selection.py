"""Choosing the shards of a query, and merging them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from sketchpipe.app._query.merging import merge_shards
from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.state import PartitionId, ShardId
from sketchpipe.app._state.stored import Opened, open_shard
from sketchpipe.app._store.catalog import Catalog, Obstacles, PartitionView
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.operators import Sketch, SketchError
from sketchpipe.schemas._answers import TimeRange, no_windows
from sketchpipe.schemas._text import iso_time, quoted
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


class Selection(NamedTuple):
    """With neither `keys` nor `prefix`, all keys; with both, the keys of either."""

    keys: tuple[str, ...]
    prefix: str | None
    span: TimeRange

    @classmethod
    def of(cls, stream: StreamConfig, query: Query, now_s: float) -> "Selection":
        span = TimeRange.parse(query.since, query.until, now_s)
        if span.bounded and not stream.window:
            raise no_windows(stream.name)
        return cls(query.keys, query.prefix, span)


class Choice(NamedTuple):
    """The shards that a selection matches, not yet read."""

    stream: StreamConfig
    selection: Selection
    views: list[PartitionView]
    shards: set[tuple[PartitionId, ShardId]]

    @property
    def keys(self) -> set[str]:
        return {key for _, (key, _) in self.shards}

    @property
    def unknown_keys(self) -> list[str]:
        found = self.keys
        return [key for key in dict.fromkeys(self.selection.keys) if key not in found]

    @property
    def windows(self) -> list[int]:
        return sorted({window for _, (_, window) in self.shards if window is not None})


class Selector:
    def __init__(self, store: RedisStore, limits: Limits, obstacles: Obstacles = dict) -> None:
        self._store = store
        self._catalog = Catalog(store, obstacles)
        self._limits = limits

    def merge(self, stream: StreamConfig, query: Query) -> Merged:
        self._check_count(len(query.keys))
        selection = Selection.of(stream, query, time.time())
        return self.read(self.choose(stream, selection, self.views(stream)))

    def views(self, stream: StreamConfig) -> list[PartitionView]:
        """Read before the shards, so that an answer is at least as fresh as it says."""
        return self._catalog.views(stream.name)

    def choose(
        self, stream: StreamConfig, selection: Selection, views: list[PartitionView]
    ) -> Choice:
        self._check_count(len(selection.keys))
        partitions = [view.id for view in views]
        # A window that one partition has dropped would be partial, so it is gone from all.
        first_ms = max((view.head.whole_from_ms for view in views if view.head), default=0)
        span, window_ms = selection.span, stream.window_ms or 0
        found = self._catalog.shards_of(partitions, selection.keys)
        if selection.prefix is not None or not selection.keys:
            found = chain(found, self._catalog.shards_under(partitions, selection.prefix or ""))
        choice = Choice(stream, selection, views, set())
        keys: set[str] = set()
        for partition, shard in found:
            window = shard[1]
            if window is not None and not (window >= first_ms and span.touches(window, window_ms)):
                continue
            choice.shards.add((partition, shard))
            keys.add(shard[0])
            self._check_count(len(keys))
        if not keys:
            raise _nothing(choice)
        return choice

    def read(self, choice: Choice) -> Merged:
        chosen: dict[PartitionId, set[ShardId]] = defaultdict(set)
        for partition, shard in choice.shards:
            chosen[partition].add(shard)
        shards = self._open(choice.views, chosen)
        first = next(shards, None)
        if first is None:
            raise _nothing(choice)
        head = next(view.head for view in choice.views if view.id in chosen and view.head)
        try:
            sketch = merge_shards(chain([first], shards), head.new_sketch)
        except SketchError as error:
            name = choice.stream.name
            raise ConflictError(f"the shards of {name} do not merge: {error}") from None
        counts = len(choice.keys), len(choice.shards)
        return Merged(sketch, *counts, choice.unknown_keys, choice.views, choice.windows)

    def _open(
        self, views: list[PartitionView], chosen: dict[PartitionId, set[ShardId]]
    ) -> Iterator[Opened]:
        first: Opened | None = None
        for view in views:
            if view.id not in chosen:
                continue
            if view.head is None:
                raise _unreadable(view)
            for shard, stored in read_shards(self._store, view.id, sorted(chosen[view.id])):
                if stored is None:
                    self._store.head(view.id)  # Raises unless it was removed on purpose.
                    continue
                opened = open_shard(view.id.name(shard), stored)
                first = first or opened
                if opened.dim != first.dim:
                    raise ConflictError(
                        f"keys of different dimensions cannot be merged: {quoted(first.name.key)} "
                        f"has {first.dim} and {quoted(shard[0])} has {opened.dim}. Choose keys of "
                        "one dimension"
                    )
                yield opened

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


def _nothing(choice: Choice) -> Exception:
    stream, (keys, prefix, span), views, _ = choice
    for view in views:
        if view.head is None and view.problems:
            return _unreadable(view)  # The key may well have been there.
    wanted = [name_keys(keys)] if keys else []
    if prefix:
        wanted.append(f"the prefix {quoted(prefix)}")
    if wanted:
        message = f"no key of stream {stream.name} matches {' or '.join(wanted)}"
    else:
        message = f"stream {stream.name} has no keys yet"
    if span.bounded:
        message = message.removesuffix(" yet") + " in that range of time"
    problems = [problem for view in views for problem in view.problems]
    return NotFoundError(f"{message}; {problems[0]}" if problems else message)
