"""Comparing two selections of a stream, or each period with the one before."""

import time
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from sketchpipe.app._query.choice import Choice, Selection, Views, name_keys
from sketchpipe.app._query.freshness import freshness
from sketchpipe.app._query.selection import Selector
from sketchpipe.app._state.grid import Grid
from sketchpipe.operators import Drift, RowDrift, Sketch, SketchError, drift
from sketchpipe.schemas._answers import DRIFT_RANK, TimeRange, describe_drift, no_windows, totals
from sketchpipe.schemas._answers.changes import describe_verdict
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import ConflictError, NotFoundError, QueryError
from sketchpipe.schemas.queries import Query


def sides(
    stream: StreamConfig, query: Query, now_s: float, grid: Grid | None = None
) -> tuple[Selection, Selection]:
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
    grid = grid or Grid(length, ())
    start = grid.start(since_ms)
    end = grid.end(max(since_ms, (until_ms or round(now_s * 1000)) - 1))
    return baseline._replace(span=TimeRange(max(0, 2 * start - end), start)), current


def compare(selector: Selector, views: Views, query: Query) -> dict[str, Any]:
    stream = views.stream
    baseline, current = sides(stream, query, time.time(), views.grid)
    now = selector.choose(views, current)
    try:
        was = selector.choose(views, baseline)
    except NotFoundError as error:
        raise NotFoundError(f"the baseline is empty: {error}") from None
    shared = was.shared_shards(now)
    if was.shards == now.shards == shared:
        raise QueryError("the baseline and the current side choose the same keys and windows")
    before, after = selector.read(was), selector.read(now)
    found = _drift(before, after, query.rank or DRIFT_RANK, query.top)
    answer = {
        "stream": stream.name,
        "kind": stream.kind,
        "guarantee": after.guarantee,
        "baseline": totals(before) | selector.coverage(was),
        "current": totals(after) | selector.coverage(now),
        **describe_drift(found, stream.columns),
        **freshness(views.partitions, time.time()),
    }
    if unknown := list(dict.fromkeys(was.unknown_keys + now.unknown_keys)):
        answer["warnings"].append(f"no records for {name_keys(unknown)} on one side or both")
    if shared:
        answer["warnings"].append(f"the two sides overlap, in {shared} of their shards")
    return answer


def timeline(selector: Selector, views: Views, query: Query) -> dict[str, Any]:
    """Holds three merged sketches at a time, however many points there are."""
    stream = views.stream
    if not stream.window_ms:
        raise no_windows(stream.name)
    choice = selector.choose(views, Selection.of(stream, query, time.time()))
    points = []
    first: Sketch | None = None
    previous: Sketch | None = None
    for since, until, period in _periods(choice, query.points):
        try:
            sketch = selector.read(period)
        except NotFoundError:
            continue  # It expired a moment ago.
        step = None if previous is None else _drift(previous, sketch, 0, 0)
        overall = step if first is None or first is previous else _drift(first, sketch, 0, 0)
        points.append(
            {
                "since": iso_time(since),
                "until": iso_time(until),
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
    fresh = freshness(views.partitions, time.time())
    if choice.unknown_keys:
        fresh["warnings"].append(f"no records for {name_keys(choice.unknown_keys)}")
    return answer | fresh


def _periods(choice: Choice, most: int) -> Iterator[tuple[int, int, Choice]]:
    """Of equal length, unless a window is longer. Those without records are left out."""
    windows, grid = choice.by_window(), choice.views.grid
    start, end = min(windows), grid.end(max(windows))
    window_ms, until = choice.views.stream.window_ms or 1, start
    length = -((start - end) // (window_ms * most)) * window_ms
    for number, group in groupby(windows, lambda window: (window - start) // length):
        starts, since = list(group), max(until, start + number * length)
        until = max(min(start + (number + 1) * length, end), grid.end(starts[-1]))
        yield since, until, choice.joined([windows[each] for each in starts])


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
