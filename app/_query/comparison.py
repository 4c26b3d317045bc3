"""Comparing two selections of a stream, or each stretch of time with the one before."""

import time
from collections import defaultdict
from typing import Any

from sketchpipe.app._query.freshness import freshness
from sketchpipe.app._query.selection import Choice, Selection, Selector, coverage, name_keys
from sketchpipe.operators import Drift, RowDrift, Sketch, SketchError, drift
from sketchpipe.schemas._answers import DRIFT_RANK, TimeRange, describe_drift, no_windows, totals
from sketchpipe.schemas._answers.changes import describe_verdict
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import ConflictError, NotFoundError, QueryError
from sketchpipe.schemas.queries import Query


def sides(stream: StreamConfig, query: Query, now_s: float) -> tuple[Selection, Selection]:
    """The baseline and the current side, with what the query leaves out filled in."""
    current = Selection.of(stream, query, now_s)
    try:
        span = TimeRange.parse(query.baseline_since, query.baseline_until, now_s)
    except QueryError as error:
        raise QueryError(f"baseline_{error}".replace("before until", "before its end")) from None
    if span.bounded and not stream.window_ms:
        raise no_windows(stream.name)
    baseline = current
    if query.baseline_keys or query.baseline_prefix is not None:
        baseline = current._replace(keys=query.baseline_keys, prefix=query.baseline_prefix)
    if span.bounded:
        return baseline._replace(span=span), current
    if (set(baseline.keys), baseline.prefix) != (set(current.keys), current.prefix):
        return baseline, current
    since_ms, until_ms = current.span
    if since_ms is None or not (length := stream.window_ms):
        ranges = "since, baseline_since, baseline_until, " if stream.window_ms else ""
        raise QueryError(
            f"there is nothing to compare with: give {ranges}baseline_key or baseline_prefix"
        )
    # As many whole windows as the current side touches.
    start = since_ms // length * length
    end = max(start + length, -(-(until_ms or round(now_s * 1000)) // length) * length)
    return baseline._replace(span=TimeRange(max(0, 2 * start - end), start)), current


def compare(selector: Selector, stream: StreamConfig, query: Query) -> dict[str, Any]:
    baseline, current = sides(stream, query, time.time())
    views = selector.views(stream)
    now = selector.choose(stream, current, views)
    try:
        was = selector.choose(stream, baseline, views)
    except NotFoundError as error:
        raise NotFoundError(f"the baseline is empty: {error}") from None
    if was.shards == now.shards:
        raise QueryError("the baseline and the current side choose the same keys and windows")
    before, after = selector.read(was), selector.read(now)
    found = _drift(before.sketch, after.sketch, query.rank or DRIFT_RANK, query.top)
    answer = {
        "stream": stream.name,
        "kind": stream.kind,
        "guarantee": after.sketch.guarantee,
        "baseline": totals(before.sketch) | coverage(stream, before),
        "current": totals(after.sketch) | coverage(stream, after),
        **describe_drift(found, stream.columns),
        **freshness(views, time.time()),
    }
    if unknown := list(dict.fromkeys(before.unknown_keys + after.unknown_keys)):
        answer["warnings"].append(f"no records for {name_keys(unknown)} on one side or both")
    if shared := len(was.shards & now.shards):
        answer["warnings"].append(f"the two sides overlap, in {shared} of their shards")
    return answer


def timeline(selector: Selector, stream: StreamConfig, query: Query) -> dict[str, Any]:
    """Holds three merged sketches at a time, however many points there are."""
    if not (window_ms := stream.window_ms):
        raise no_windows(stream.name)
    views = selector.views(stream)
    choice = selector.choose(stream, Selection.of(stream, query, time.time()), views)
    start, end = choice.windows[0], choice.windows[-1] + window_ms
    length = -((start - end) // (window_ms * query.points)) * window_ms
    buckets = defaultdict(set)
    for partition, shard in choice.shards:
        buckets[((shard[1] or 0) - start) // length].add((partition, shard))
    points = []
    first: Sketch | None = None
    previous: Sketch | None = None
    for number in sorted(buckets):
        try:
            sketch = selector.read(Choice(stream, choice.selection, views, buckets[number])).sketch
        except NotFoundError:
            continue  # It expired a moment ago.
        since = start + number * length
        step = None if previous is None else _drift(previous, sketch, 0, 0)
        overall = step if first is None or first is previous else _drift(first, sketch, 0, 0)
        points.append(
            {
                "since": iso_time(since),
                "until": iso_time(min(since + length, end)),
                **totals(sketch),
                **describe_verdict(step),
                "mean_shift": step.mean_shift if isinstance(step, RowDrift) else None,
                "scale_change": None if step is None else step.scale_change,
                **_change("change", step),
                **_change("change_from_first", overall),
            }
        )
        first, previous = first or sketch, sketch
    answer = {"stream": stream.name, "kind": stream.kind, "points": points}
    fresh = freshness(views, time.time())
    if choice.unknown_keys:
        fresh["warnings"].append(f"no records for {name_keys(choice.unknown_keys)}")
    return answer | fresh


def _change(name: str, found: Drift | None) -> dict[str, float | None]:
    return {
        name: None if found is None else found.change,
        f"{name}_lower": None if found is None else found.change_lower,
    }


def _drift(before: Sketch, after: Sketch, rank: int, top: int) -> Drift:
    try:
        return drift(before, after, rank=rank, top=top)
    except SketchError as error:
        raise ConflictError(f"{error}: choose keys of one dimension") from None
