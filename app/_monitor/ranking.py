"""The keys that have changed most."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Any

from sketchpipe.app._monitor.ports import MonitorStore
from sketchpipe.app._monitor.state import FIRING, Standing, decode
from sketchpipe.schemas._text import iso_time

_PAGE = 1000


def most_changed(
    store: MonitorStore, prefix: str, since_ms: int | None, limit: int, pause: Callable[[], None]
) -> list[dict[str, Any]]:
    """The `limit` keys of highest score, those that are firing first.

    A stored rank is an upper bound, so pages are read until no later key can beat the last one
    found. `pause` is called before each page.
    """
    best: dict[str, dict[str, Any]] = {}
    for first in count(0, _PAGE):
        pause()
        page = store.ranked(first, _PAGE)
        keys = [key for key, _ in page if key.startswith(prefix)]
        for key, stored in zip(keys, store.read("standings", keys), strict=True):
            if (standing := decode(stored, Standing)) and (entry := _entry(standing, since_ms)):
                best[key] = {"key": key, **entry}
        top = heapq.nlargest(limit, best.values(), key=_rank)
        if len(page) < _PAGE or (len(top) == limit and _rank(top[-1]) >= page[-1][1]):
            break
        best = {entry["key"]: entry for entry in top}
    return top


def _rank(entry: dict[str, Any]) -> float:
    return float(entry["score"] + FIRING * entry["drifted"])


def _entry(standing: Standing, since_ms: int | None) -> dict[str, Any] | None:
    """A key's figures, or None if it is not firing and has not been judged since `since_ms`.

    They are those of its latest stretch, or else of its alert's strongest stretch: if the alert is
    firing, or if it resolved after `since_ms` and scores higher.
    """
    finding, began_ms, incident = standing.latest, standing.since_ms, standing.incident
    if standing.firing:
        finding, began_ms = standing.firing.strongest, standing.firing.since_ms
    elif since_ms is not None:
        if finding.until_ms <= since_ms:
            return None
        is_recent = incident and (incident.resolved_ms or 0) > since_ms
        if incident and is_recent and incident.strongest.score > finding.score:
            finding, began_ms = incident.strongest, incident.since_ms
    return {
        "p_value": finding.p_value,
        "drifted": standing.firing is not None,
        "since": None if began_ms is None else iso_time(began_ms),
        "until": iso_time((standing.latest if standing.firing else finding).until_ms),
        "count": finding.count,
        "moved": finding.moved,
        "score": finding.score,
        "learning": finding.learning,
    }
