"""What must hold before a worker joins the group."""

import contextlib
import logging
from bisect import bisect_right

from sketchpipe.app._kafka.cluster import Cluster, own_topic, stream_topic
from sketchpipe.app._recovery.continuity import check_settings
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.schemas.config import OWN_TOPICS, Config, StreamConfig
from sketchpipe.schemas.errors import ConfigError, DamagedError

_log = logging.getLogger("sketchpipe")
_ENVELOPE_BYTES = 2048
_MAX_DIM = 2**20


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
    scoring = any(stream.anomaly_threshold for stream in config.streams.values())
    cluster.ensure(
        [own_topic(config, role) for role in OWN_TOPICS if scoring or role != "anomalies"]
        + [stream_topic(config, stream) for stream in config.streams.values()]
        + [own_topic(config, "control") for stream in config.streams.values() if stream.protocol]
    )
    topic = config.topic("snapshots")
    allowed = min(config.limits.snapshot_bytes, cluster.max_message_bytes(topic))
    return {name: max_dim(stream, topic, allowed) for name, stream in config.streams.items()}


def max_dim(stream: StreamConfig, topic: str, allowed_bytes: int) -> int:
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
