"""The real store and topics behind `reset` and `restore`."""

import contextlib
import time
from collections.abc import Iterator

from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._kafka.cluster import Cluster, own_topic, stream_topic
from sketchpipe.app._kafka.log import KafkaLog
from sketchpipe.app._kafka.outputs import AlertPublisher, SnapshotPublisher
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._recovery.maintenance import Maintenance
from sketchpipe.app._state.state import Emitted, PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.snapshots import ShardName


def maintenance(config: Config, stream_name: str) -> Maintenance:
    stream = config.stream(stream_name)
    store, cluster = RedisStore(config), Cluster(config)
    stored = store.partitions(stream.name)
    topics = [own_topic(config, role) for role in ("snapshots", "checkpoints")]
    if stream.protocol:
        topics.append(own_topic(config, "control"))
    cluster.ensure([*topics, stream_topic(config, stream)])
    present = [PartitionId(stream.name, number) for number in cluster.partitions(stream.topic)]

    def history() -> Iterator[Emitted]:
        reader = TopicReader(config, cluster, config.topic("snapshots"), from_beginning=True)
        with contextlib.closing(reader), Progress("read") as progress:
            for count, message in enumerate(reader.drain()):
                progress.update(count, "snapshots")
                try:
                    name = ShardName.from_bytes(message.key() or b"")
                    version = int(dict(message.headers() or ())["version"] or b"")
                except (ValueError, KeyError):
                    continue  # Not ours.
                if name.stream == stream.name:
                    yield Emitted(name, version, message.value())

    return Maintenance(
        stream=stream,
        partitions=sorted({*stored, *present}),
        store=store,
        log=KafkaLog(config, cluster),
        emit=Emitter(store, SnapshotPublisher(config, cluster)).emit,
        history=history,
        clock=time.time,
        gone={*stored} - {*present},
        trimmed=[topic.name for topic in topics[:2] if _is_trimmed(cluster, topic.name)],
    )


def monitor_writer(config: Config, stream_name: str) -> MonitorWriter:
    cluster = Cluster(config)
    if config.stream(stream_name).monitor:
        cluster.ensure([own_topic(config, "alerts")])
    store = RedisMonitorStore(Connection(config), config.name, stream_name)
    return MonitorWriter(stream_name, store, AlertPublisher(config, cluster).send, time.time)


def _is_trimmed(cluster: Cluster, topic: str) -> bool:
    """Whether retention has deleted records. Compaction alone never moves the first offset."""
    return any(cluster.offsets(topic, number)[0] for number in cluster.partitions(topic))
