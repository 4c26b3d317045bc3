"""The recent anomalies of a stream, from the anomalies topic."""

import contextlib
import time
from typing import Any

import msgspec

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.recent import RecentRecords
from sketchpipe.schemas._answers import TimeRange
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.queries import Query

_decode = msgspec.json.Decoder(Anomaly).decode


def recent_anomalies(config: Config, cluster: Cluster, query: Query) -> dict[str, Any]:
    """Up to `query.limit` of them, the last reported first."""
    span = TimeRange.parse(query.since, query.until, time.time())
    keys, topic = set(query.keys), config.topic("anomalies")

    def is_wanted(anomaly: Anomaly) -> bool:
        by_prefix = not keys if query.prefix is None else anomaly.key.startswith(query.prefix)
        in_range = not span.bounded or span.touches(anomaly.time_ms or 0, 1)
        return anomaly.stream == query.stream and (by_prefix or anomaly.key in keys) and in_range

    # A replay after a crash reports a row again.
    found: dict[tuple[int, int, int], Anomaly] = {}
    recent = RecentRecords(config, cluster, topic)
    with contextlib.closing(recent.decoded(_decode)) as newest_first:
        for anomaly in newest_first:
            if is_wanted(anomaly):
                found.setdefault((anomaly.partition, anomaly.offset, anomaly.index), anomaly)
                if len(found) == query.limit:
                    break
    warnings = recent.warnings("anomalies") if len(found) < query.limit else []
    anomalies = msgspec.to_builtins(list(found.values()))
    return {"stream": query.stream, "anomalies": anomalies, "warnings": warnings}
