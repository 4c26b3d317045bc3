"""A partition of a tracked stream, whose records are reports and whose shards are coordinators."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from msgspec import UNSET

from sketchpipe.app._engine.admission import Admission
from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._intake.records import Record
from sketchpipe.app._state.state import ShardId
from sketchpipe.operators import SketchError, loads
from sketchpipe.operators.tracking import Coordinator, Report
from sketchpipe.schemas.snapshots import Snapshot

_MAX_CROWDED_KEYS = 10


def threshold_of(snapshot: bytes) -> bytes | None:
    """What the control topic gets beside a snapshot; None if its shard is no coordinator."""
    try:
        sketch = loads(Snapshot.from_bytes(snapshot).sketch)
    except SketchError:
        return None  # Whoever opens the shard reports the damage.
    return sketch.threshold.to_bytes() if isinstance(sketch, Coordinator) else None


class TrackedPartition(Partition):
    """It has no tails, since only a shard's coordinator can tell which reports are repeats."""

    def _needs_sketches(self, groups: Groups) -> list[ShardId]:
        return [shard for shard in groups.shards if shard not in self.shards.cache.changed]

    def _count_groups(
        self, records: Sequence[Record], groups: Groups, admission: Admission
    ) -> None:
        # What a restored shard covers already, the restore has put into the head's count.
        groups = self._not_covered(records, groups)
        reports, edges = groups.values()
        placed = list(zip(groups.positions.tolist(), reports, strict=True))
        for shard, (start, end) in zip(groups.shards, pairwise(edges), strict=True):
            admission.rejected += self._receive(shard, placed[start:end])

    def _receive(
        self, shard: ShardId, placed: list[tuple[int, Report]]
    ) -> Iterator[tuple[int, str]]:
        """Yields the places of the reports that are refused, and why."""
        before = self.shards.cache.sketch(shard)
        coordinator = before.copy()
        assert isinstance(coordinator, Coordinator)
        try:
            coordinator.receive(report for _, report in placed)
        except SketchError as error:  # Only numbers past a sketch's limits get this far.
            if len(placed) == 1:
                yield placed[0][0], str(error)
            else:
                for one in placed:
                    yield from self._receive(shard, [one])
            return
        if coordinator.count:
            # Not the reports' own counts, since some may be repeats.
            self.head.count += coordinator.count - before.count
            self.shards.cache.replace(shard, coordinator)
            self._note_crowding(shard[0], coordinator)

    def _note_crowding(self, key: str, coordinator: Coordinator) -> None:
        crowded = dict(self.head.crowded or {})
        crowded.pop(key, None)
        active = coordinator.active_sites
        if active > coordinator.protocol.sites and len(crowded) < _MAX_CROWDED_KEYS:
            crowded[key] = active
        self.head.crowded = crowded or UNSET
