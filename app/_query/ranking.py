"""The keys with the most rows or items."""

import heapq
from collections import defaultdict
from collections.abc import Iterator

from sketchpipe.app._query.choice import Selection, Views
from sketchpipe.app._query.selection import Selector
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store import layout


def key_counts(selector: Selector, views: Views, selection: Selection) -> dict[bytes, int]:
    """The count of each key, by `layout.key_part` of its shards' names. It reads no sketch."""
    totals: dict[bytes, int] = defaultdict(int)
    for view in views.partitions:
        for names in _pages(selector, views, view.id, selection):
            selector.pause()
            counts = selector.catalog.counts(view.id, names)
            for key, count in zip(map(layout.key_part, names), counts, strict=True):
                if count is not None:
                    totals[key] += count
    return totals


def busiest(
    selector: Selector, views: Views, selection: Selection, limit: int
) -> list[tuple[str, int]]:
    """Keys with equal counts come in their own order."""
    totals = key_counts(selector, views, selection)
    top = heapq.nsmallest(limit, ((-count, key) for key, count in totals.items()))
    return [(layout.shard_id(key)[0], -count) for count, key in top]


def _pages(
    selector: Selector, views: Views, partition: PartitionId, selection: Selection
) -> Iterator[list[bytes]]:
    since, until = selector.starts(views, selection.span)
    if not views.stream.window_ms:
        yield from selector.catalog.names_under(partition, selection.prefix or "")
    elif not selection.prefix:
        yield from selector.catalog.names_in(partition, since, until)
    else:
        low, high = layout.window_field(since), layout.window_field(until) or layout.ABOVE_ALL
        for names in selector.catalog.names_under(partition, selection.prefix):
            yield [name for name in names if low <= name[-len(low) :] < high]
