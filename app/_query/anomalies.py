"""The recent anomalies of a stream, from the anomalies topic."""

import contextlib
import time
from typing import Any

import msgspec

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.recent import MAX_BYTES, MAX_RECORDS, RecentRecords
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
    with contextlib.closing(iter(recent)) as records:
        for record in records:
            try:
                anomaly = _decode(record.value)
            except (ValueError, RecursionError):  # Not one of ours.
                continue
            if is_wanted(anomaly):
                found.setdefault((anomaly.partition, anomaly.offset, anomaly.index), anomaly)
                if len(found) == query.limit:
                    break
    warnings = []
    if recent.cut_short and len(found) < query.limit:
        warnings.append(
            f"older anomalies may exist: only the end of topic {topic} is searched, at most "
            f"{MAX_RECORDS:,} records or {MAX_BYTES >> 20} MiB"
        )
    anomalies = msgspec.to_builtins(list(found.values()))
    return {"stream": query.stream, "anomalies": anomalies, "warnings": warnings}
