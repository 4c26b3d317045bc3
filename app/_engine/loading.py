"""Loading a partition from its checkpoint, after checking that against the log, Kafka's committed
offset and the checkpoint record.
"""

import logging
from collections.abc import Mapping
from functools import partial

from sketchpipe.app._engine.anomalies import ScoredPartition
from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._engine.ports import Ports
from sketchpipe.app._engine.tracking import TrackedPartition
from sketchpipe.app._engine.watch import Watch
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._recovery.continuity import compare_log, first_head, resume
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import LastRecord, PartitionId, Progress
from sketchpipe.app._state.stored import NO_CHANGES
from sketchpipe.schemas.config import Config

_log = logging.getLogger("sketchpipe")


class Loader:
    def __init__(
        self,
        config: Config,
        ports: Ports,
        max_dims: Mapping[str, int],
        rejections: Mapping[str, Rejections],
        watch: Watch,
    ) -> None:
        self.known: dict[PartitionId, Progress] = {}
        """The furthest that each partition is known to have come."""
        self.offsets: dict[PartitionId, int] = {}
        """The offset of each partition's checkpoint, as this worker last saw it."""
        self.differing: dict[PartitionId, LastRecord] = {}
        """The last record of each partition whose log now has a different one at that offset."""
        self._config, self._ports, self._max_dims = config, ports, max_dims
        self._rejections, self._watch = rejections, watch

    def load(self, where: PartitionId, alone: bool) -> Partition | None:
        """None if someone else has just written it. `alone` if no other stream reads its source."""
        ports, stream = self._ports, self._config.streams[where.stream]
        source = Source(stream.topic, where.number)
        # Kafka is asked first, so it is ahead of the store only if the store has lost writes.
        committed, checkpoint_record = (
            ports.log.committed(source).get(where.stream),
            ports.log.checkpoint_record(where),
        )
        progress = (
            committed,
            self.known.get(where),
            Progress.of(checkpoint_record) if checkpoint_record else None,
        )
        known = max(filter(None, progress), default=None)
        stored = ports.store.head(where)
        if known:
            self.known[where] = known
        if stored:
            self.offsets[where] = stored.offset
        log = compare_log(ports.log, source, stored, self.differing.get(where))
        self._watch.note_end(source, log.end, reading=False)
        now_ms = int(ports.clock() * 1e3)
        first = partial(first_head, stream, where.number, log, ports.log, ports.store, now_ms)
        head, warnings = resume(stream, where, stored, known, checkpoint_record, log, first)
        if head != stored:
            head = head.successor(ports.clock())
            if stored and checkpoint_record and checkpoint_record.version > stored.version:
                # The store has lost writes. Windows that had expired are gone from the snapshot
                # topic, so they must expire here too before the next checkpoint record.
                gone_ms = max(checkpoint_record.whole_from_ms, head.expired_before_ms)
                head.expired_before_ms = gone_ms if gone_ms > head.first_window_ms else 0
            expected = stored.version if stored else 0
            if ports.store.checkpoint(where, expected, head, NO_CHANGES) is None:
                return None
            ports.on_checkpoint(stored or head, head, where)
        for warning in warnings:
            _log.warning("%s", warning)
        self._watch.note_end(source, log.end, reading=alone)
        self._watch.resume(where)
        limits, max_dim = self._config.limits, self._max_dims[stream.name]
        outside = ports.store, ports.notices, ports.schemas, self._rejections[stream.name]
        kind = ScoredPartition if stream.scored else Partition
        kind = TrackedPartition if stream.protocol else kind
        return kind(stream, where.number, head, limits, max_dim, *outside)

    def note_checkpoint(self, partition: Partition) -> None:
        self.known[partition.id] = Progress.of(partition.saved)
        self.offsets[partition.id] = partition.saved.offset
