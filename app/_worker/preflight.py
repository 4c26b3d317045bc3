"""The checks before a worker joins the group, and warnings of what this cluster cannot do."""

import contextlib
import logging
from bisect import bisect_right
from collections.abc import Iterator, Mapping

from sketchpipe.app._engine.admission import too_wide
from sketchpipe.app._kafka.cluster import Cluster, CreationError
from sketchpipe.app._kafka.topics import COMPACTED, own_roles, own_topic, stream_topic
from sketchpipe.app._recovery.continuity import check_settings
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import ConfigError, DamagedError

_log = logging.getLogger("sketchpipe")
_ENVELOPE_BYTES = 2048
_MAX_DIM = 2**20
WITHOUT = {
    "snapshots": "subscribers get nothing, and `restore` cannot rebuild Redis",
    "checkpoints": "`restore` cannot rebuild Redis",
    "queries": "queries are answered only over HTTP",
    "replies": "queries are answered only over HTTP",
    "dead-letters": "a partition stops at its first bad record",
    "anomalies": "a partition stops at its first anomaly",
    "alerts": "alerts wait in Redis, and a monitor stops judging once 10,000 do",
    "control": "tracked streams get no thresholds, and their snapshots are held back",
}
"""What is lost for as long as each of our topics is missing."""


def preflight(config: Config, store: RedisStore, cluster: Cluster) -> dict[str, int]:
    """Create missing topics. Returns the largest dimension whose snapshots fit, by stream."""
    store.connection.ping()
    cluster.ping()
    with contextlib.suppress(ConnectionError):  # A managed Redis may forbid INFO.
        for risk in store.connection.risks():
            _log.warning("%s", risk)
    for stream in config.streams.values():
        with contextlib.suppress(DamagedError):  # The engine reports it, and runs the rest.
            for view in Catalog(store).views(stream.name):
                if view.head and not view.head.busy:
                    check_settings(stream, view.head)
    try:
        cluster.ensure([stream_topic(config, stream) for stream in config.streams.values()])
    except CreationError as error:
        raise ConfigError(f"{error}. `sketchpipe check` lists all that is missing") from None
    settings: dict[str, Mapping[str, str] | None] = {}
    for role in own_roles(config):
        try:
            cluster.ensure([own_topic(config, role)])
        except CreationError as error:
            _log.warning("%s. Until it exists, %s", error, WITHOUT[role])
            continue
        settings[role] = cluster.settings(config.topic(role))
    topic, allowed = config.topic("snapshots"), snapshot_room(config, settings.get("snapshots"))
    widest = {name: max_dim(stream, topic, allowed) for name, stream in config.streams.items()}
    for role, found in settings.items():
        for limitation in limitations(config, role, found):
            _log.warning("%s", limitation)
    return widest


def snapshot_room(config: Config, settings: Mapping[str, str] | None) -> int:
    """If the topic's cap is unknown, rows are counted, and a refused snapshot is reported."""
    limit = config.limits.snapshot_bytes
    return min(limit, int((settings or {}).get("max.message.bytes", limit)))


def limitations(config: Config, role: str, settings: Mapping[str, str] | None) -> Iterator[str]:
    """What cannot be promised with one of our topics as it is."""
    topic = config.topic(role)
    if settings is None:
        if role in COMPACTED:
            yield (
                f"without the right DescribeConfigs on topic {topic}, it is not known whether it "
                "is compacted, as `restore` needs, nor how large a record it takes"
            )
        return
    policy = settings.get("cleanup.policy", "compact")
    if role in COMPACTED and policy != "compact":
        forever = settings.get("retention.ms") == settings.get("retention.bytes") == "-1"
        if not forever:
            yield (
                f"topic {topic} has cleanup.policy={policy}, so Kafka deletes its old records, and "
                "then new subscribers miss quiet keys and `restore` cannot rebuild Redis: set "
                "cleanup.policy=compact"
            )
        elif "compact" not in policy:
            yield f"topic {topic} grows for ever: set cleanup.policy=compact"
    room = snapshot_room(config, settings)
    if role == "snapshots" and room < config.limits.snapshot_bytes:
        for stream in config.streams.values():
            widest = max_dim(stream, topic, room)
            if stream.kind == "rows" and not stream.dim and widest < config.limits.dim:
                yield (
                    f"topic {topic} takes records of up to {room} bytes, so stream {stream.name} "
                    f"dead-letters rows of more than {widest} columns"
                )


def max_dim(stream: StreamConfig, topic: str, allowed_bytes: int) -> int:
    if reason := too_wide(stream, stream.dim or 1):
        raise ConfigError(f"stream {stream.name}: {reason}")
    sketch = stream.new_sketch()
    needed = _ENVELOPE_BYTES + sketch.max_bytes(stream.dim or 1)
    if needed > allowed_bytes:
        raise ConfigError(
            f"a snapshot of stream {stream.name} takes up to {needed} bytes and topic {topic} "
            f"allows {allowed_bytes}: raise its max.message.bytes and limits.snapshot_bytes, "
            f"or {'raise' if stream.protocol else 'lower'} streams.{stream.name}."
            f"{'epsilon' if stream.protocol else 'size'}"
        )
    return bisect_right(
        range(1, _MAX_DIM + 1), allowed_bytes - _ENVELOPE_BYTES, key=sketch.max_bytes
    )
