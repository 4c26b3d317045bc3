"""What a stream's monitor has found: its most changed keys, and its recent alerts."""

import contextlib
import time
from typing import Any

import msgspec

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.recent import RecentRecords
from sketchpipe.app._monitor.ports import MonitorStore
from sketchpipe.app._monitor.ranking import most_changed
from sketchpipe.app._monitor.state import Position, decode
from sketchpipe.app._query.freshness import freshness
from sketchpipe.app._query.selection import Selector
from sketchpipe.schemas._answers import TimeRange
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.alerts import Alert
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import Query

_decode = msgspec.json.Decoder(Alert).decode


def changes(selector: Selector, store: MonitorStore, query: Query) -> dict[str, Any]:
    if query.keys or query.until:
        raise QueryError("changes takes only since, prefix and limit")
    since_ms = TimeRange.parse(query.since, None, time.time()).since_ms
    fresh = freshness(selector.catalog.views(query.stream), time.time())
    overview = store.overview()
    position = decode(overview.position, Position) or Position()
    if overview.problem:
        fresh["warnings"].append(overview.problem)
    return {
        "stream": query.stream,
        "keys": most_changed(store, query.prefix or "", since_ms, query.limit, selector.pause),
        "firing": overview.firing,
        "judged_until": iso_time(position.judged_ms) if position.judged_ms else None,
        **fresh,
    }


def recent_alerts(config: Config, cluster: Cluster, query: Query) -> dict[str, Any]:
    """Up to `query.limit` of them, newest first."""
    if query.prefix or query.since or query.until:
        raise QueryError("alerts takes only key and limit")
    keys, topic = set(query.keys), config.topic("alerts")
    found: dict[tuple[str, str], Alert] = {}
    recent = RecentRecords(config, cluster, topic)
    with contextlib.closing(recent.decoded(_decode)) as newest_first:
        for alert in newest_first:
            if alert.stream != query.stream or (keys and alert.key not in keys):
                continue
            # One that was sent again after a crash belongs where it first came.
            repeated = found.pop((alert.id, alert.state), None)
            if not repeated and len(found) == query.limit:
                break
            found[alert.id, alert.state] = alert
    warnings = recent.warnings("alerts") if len(found) < query.limit else []
    alerts = msgspec.to_builtins(list(found.values()))
    return {"stream": query.stream, "alerts": alerts, "warnings": warnings}
