"""The answer to each kind of query."""

import base64
import binascii
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec

from sketchpipe.app._query.changes import changes
from sketchpipe.app._query.choice import Selection, Views, name_keys
from sketchpipe.app._query.comparison import compare, timeline
from sketchpipe.app._query.freshness import describe, freshness
from sketchpipe.app._query.ranking import busiest
from sketchpipe.app._query.selection import Selector
from sketchpipe.app._store.catalog import Catalog, Obstacles
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.schemas._answers import SCORE_RANK, describe_basis, describe_scores, subspace_of
from sketchpipe.schemas._records import Body, decode_rows
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.alerts import monitor_of
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import Query
from sketchpipe.schemas.summaries import summarize


class SketchAnswer(NamedTuple):
    data: bytes
    freshness: dict[str, Any]


class QueryService:
    """Blocks while it reads and merges. Safe to call from several threads."""

    def __init__(self, config: Config, store: RedisStore, obstacles: Obstacles = dict) -> None:
        self.config = config
        self._store, self._obstacles = store, obstacles

    def answer(
        self, query: Query, body: Body | None = None, pause: Callable[[], None] = lambda: None
    ) -> dict[str, Any] | SketchAnswer:
        """See `Selector` for `pause`."""
        selector = Selector(self._store, self.config.limits, self._obstacles, pause)
        if query.op == "streams":
            views = ((s, selector.catalog.views(s.name)) for s in self.config.streams.values())
            now_s = time.time()
            return {
                "streams": [describe(s, v, now_s) | {"monitor": bool(s.monitor)} for s, v in views]
            }
        stream = self.config.stream(query.stream)
        if query.op == "keys" and query.order == "key":
            return _keys(selector.catalog, query)
        if query.op == "score":
            return self._score(selector, stream, query, body)
        if query.op == "changes":
            monitor_of(stream)
            own = RedisMonitorStore(self._store.connection, self.config.name, stream.name)
            return changes(selector, own, query)
        answer = _ANSWERS[query.op]
        return selector.consistently(stream, lambda views: answer(selector, views, query))

    def _score(
        self, selector: Selector, stream: StreamConfig, query: Query, body: Body | None
    ) -> dict[str, Any]:
        if body is None:
            raise QueryError("rows are scored over HTTP: POST them to /v1/streams/{stream}/score")
        if stream.kind != "rows":
            raise QueryError(f"stream {stream.name} holds items, and only rows have scores")
        basis = msgspec.structs.replace(query, top=query.rank or SCORE_RANK)
        summary = selector.consistently(stream, lambda views: _summary(selector, views, basis))
        subspace = subspace_of(summary)
        scores = subspace.score(decode_rows(body, subspace.dim, self.config.limits))
        return describe_basis(summary, subspace) | {"scores": describe_scores(scores)}


def _keys(catalog: Catalog, query: Query) -> dict[str, Any]:
    if query.since or query.until:
        raise QueryError("since and until need order=count")
    after = _key_of(query.cursor) if query.cursor else None
    keys = catalog.keys(query.stream, query.prefix or "", after, query.limit + 1)
    more = len(keys) > query.limit
    return {"keys": keys[: query.limit], "cursor": _cursor(keys[query.limit - 1]) if more else None}


def _busiest_keys(selector: Selector, views: Views, query: Query) -> dict[str, Any]:
    if query.cursor:
        raise QueryError("order=count has no pages: raise `limit`")
    selection = Selection.of(views.stream, query, time.time())
    top = busiest(selector, views, selection, query.limit)
    answer = {"keys": [key for key, _ in top], "counts": [n for _, n in top], "cursor": None}
    if views.stream.window:
        since, until = views.starts(selection.span)
        answer["since"] = iso_time(since) if query.since else None
        answer["until"] = until and iso_time(until)
    return answer | freshness(views.partitions, time.time())


def _sketch(selector: Selector, views: Views, query: Query) -> SketchAnswer:
    choice = selector.choose(views, Selection.of(views.stream, query, time.time()))
    return SketchAnswer(selector.read(choice).to_bytes(), freshness(views.partitions, time.time()))


def _summary(selector: Selector, views: Views, query: Query) -> dict[str, Any]:
    choice = selector.choose(views, Selection.of(views.stream, query, time.time()))
    own = summarize(
        selector.read(choice),
        query.top,
        items=query.items,
        share=query.share,
        mode=query.mode,
        samples=query.samples,
        columns=views.stream.columns,
    )
    fresh = freshness(views.partitions, time.time())
    fresh["warnings"] += own.get("warnings", ())
    summary = {"stream": query.stream, **selector.coverage(choice), **own, **fresh}
    if choice.unknown_keys:
        summary["warnings"].append(f"no records for {name_keys(choice.unknown_keys)}")
    return summary


_ANSWERS: dict[str, Callable[[Selector, Views, Query], dict[str, Any] | SketchAnswer]] = {
    "keys": _busiest_keys,
    "sketch": _sketch,
    "summary": _summary,
    "drift": compare,
    "timeline": timeline,
}


def _cursor(key: str) -> str:
    return base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")


def _key_of(cursor: str) -> str:
    try:
        return base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except (binascii.Error, ValueError):
        raise QueryError("the cursor is not one that this API gave") from None
