"""The answer to each kind of query."""

import base64
import binascii
import time
from typing import Any, NamedTuple

import msgspec

from sketchpipe.app._query.comparison import compare, timeline
from sketchpipe.app._query.freshness import describe, freshness
from sketchpipe.app._query.selection import Selector, coverage, name_keys
from sketchpipe.app._store.catalog import Catalog, Obstacles
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.schemas._answers import SCORE_RANK, describe_basis, describe_scores, subspace_of
from sketchpipe.schemas._records import Body, decode_rows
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
        self._config = config
        self._catalog = Catalog(store, obstacles)
        self._selector = Selector(store, config.limits, obstacles)

    def answer(self, query: Query, body: Body | None = None) -> dict[str, Any] | SketchAnswer:
        if query.op == "streams":
            return self._streams()
        stream = self._config.stream(query.stream)
        if query.op == "keys":
            return self._keys(query)
        if query.op == "sketch":
            merged = self._selector.merge(stream, query)
            return SketchAnswer(merged.sketch.to_bytes(), freshness(merged.views, time.time()))
        if query.op == "drift":
            return compare(self._selector, stream, query)
        if query.op == "timeline":
            return timeline(self._selector, stream, query)
        if query.op == "score":
            return self._score(stream, query, body)
        return self._summary(stream, query)

    def _streams(self) -> dict[str, Any]:
        streams = self._config.streams.values()
        return {"streams": [describe(s, self._catalog.views(s.name), time.time()) for s in streams]}

    def _keys(self, query: Query) -> dict[str, Any]:
        after = _key_of(query.cursor) if query.cursor else None
        keys = self._catalog.keys(query.stream, query.prefix or "", after, query.limit + 1)
        more = len(keys) > query.limit
        return {
            "keys": keys[: query.limit],
            "cursor": _cursor(keys[query.limit - 1]) if more else None,
        }

    def _summary(self, stream: StreamConfig, query: Query) -> dict[str, Any]:
        merged = self._selector.merge(stream, query)
        summary = {
            "stream": query.stream,
            **coverage(stream, merged),
            **summarize(
                merged.sketch,
                query.top,
                items=query.items,
                share=query.share,
                mode=query.mode,
                samples=query.samples,
            ),
            **freshness(merged.views, time.time()),
        }
        if stream.columns:
            summary["columns"] = stream.columns
        if merged.unknown_keys:
            summary["warnings"].append(f"no records for {name_keys(merged.unknown_keys)}")
        return summary

    def _score(self, stream: StreamConfig, query: Query, body: Body | None) -> dict[str, Any]:
        if body is None:
            raise QueryError("rows are scored over HTTP: POST them to /v1/streams/{stream}/score")
        if stream.kind != "rows":
            raise QueryError(f"stream {stream.name} holds items, and only rows have scores")
        top = query.rank or SCORE_RANK
        summary = self._summary(stream, msgspec.structs.replace(query, top=top))
        subspace = subspace_of(summary)
        scores = subspace.score(decode_rows(body, subspace.dim, self._config.limits))
        return describe_basis(summary, subspace) | {"scores": describe_scores(scores)}


def _cursor(key: str) -> str:
    return base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")


def _key_of(cursor: str) -> str:
    try:
        return base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except (binascii.Error, ValueError):
        raise QueryError("the cursor is not one that this API gave") from None
