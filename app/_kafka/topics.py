"""The topics that a pipeline needs, and the settings to fall back on if a cluster refuses some."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sketchpipe.schemas.config import OWN_TOPICS, Config, StreamConfig

COMPACTED = ("snapshots", "checkpoints", "control")
_HOUR_MS = 3_600_000
# The caps of managed services, largest first.
_USUAL_CAPS = (20 * 2**20, 8 * 2**20, 2 * 2**20, 2**20)


class TopicSpec(NamedTuple):
    name: str
    partitions: int
    settings: Mapping[str, str]


def stream_topic(config: Config, stream: StreamConfig) -> TopicSpec:
    partitions = stream.partitions or config.kafka.partitions
    return TopicSpec(
        stream.topic, partitions, {"max.message.bytes": str(config.limits.record_bytes)}
    )


def own_topic(config: Config, role: str) -> TopicSpec:
    settings = {"max.message.bytes": str(config.limits.snapshot_bytes)}
    if role in COMPACTED:
        # Only closed segments are compacted, and by default one stays open for a week.
        settings |= {"cleanup.policy": "compact", "segment.ms": str(_HOUR_MS)}
    elif role in ("queries", "replies"):
        settings |= {"retention.ms": str(_HOUR_MS), "segment.ms": str(_HOUR_MS)}
    partitions = config.kafka.partitions if role in ("snapshots", "queries") else 1
    return TopicSpec(config.topic(role), partitions, settings)


def own_roles(config: Config) -> list[str]:
    """The roles of the pipeline's own topics that its streams use."""
    streams = config.streams.values()
    optional = {
        "anomalies": any(stream.scored for stream in streams),
        "alerts": any(stream.monitor for stream in streams),
        "control": any(stream.protocol for stream in streams),
    }
    return [role for role in (*OWN_TOPICS, "control") if optional.get(role, True)]


def fallbacks(wanted: Mapping[str, str]) -> Iterator[dict[str, str]]:
    """Settings to try in turn on a cluster that refuses some, best first."""
    size = int(wanted.get("max.message.bytes", 0))
    caps = [cap for cap in (size, *_USUAL_CAPS) if 0 < cap <= size]
    rest = {name: value for name, value in wanted.items() if name != "max.message.bytes"}
    kinds = [rest, {name: value for name, value in rest.items() if name != "segment.ms"}]
    if rest.get("cleanup.policy") == "compact":
        kinds.append({"retention.ms": "-1"})
    tried = []
    for kind in (*kinds, {}):
        for settings in (*({**kind, "max.message.bytes": str(cap)} for cap in caps), kind):
            if settings not in tried:
                tried.append(settings)
                yield settings
