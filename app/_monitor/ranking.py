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
    """Those that are firing come first. It calls `pause` between its steps."""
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
    """Of the latest stretch, or the strongest of an alert that fires or has resolved in range."""
    finding, began_ms, incident = standing.latest, standing.since_ms, standing.incident
    if incident and incident.resolved_ms is None:
        finding, began_ms = incident.strongest, incident.since_ms
    elif since_ms is not None and finding.until_ms <= since_ms:
        return None
    elif since_ms is not None and incident and incident.strongest.score > finding.score:
        in_range = (incident.resolved_ms or 0) > since_ms
        if in_range:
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
