"""Which partitions to checkpoint when, and how much time is left for work that can wait.

No record is read during a checkpoint, so a record may wait for two of them and the pause between.
If they are slow, the partitions are therefore stored in groups, and records are read in between.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Config

# In a backlog, counting matters more than fresh answers. The pause is then this many times as long
# as the last checkpoint took.
_PAUSE_BEHIND = 8
_QUIET_INTERVALS = 1.5
# A checkpoint is slow if its partitions take more than this share of the interval.
_SLOW_SHARE = 0.2
_MOST_GROUPS = 4
# Coarsening and building totals get up to this share of the pause between checkpoints. Folding
# tails gets as much again.
_SPARE_SHARE = 0.25


class Took(NamedTuple):
    """The seconds that a checkpoint took."""

    fixed: float
    """Asking Kafka, which each group of partitions must do again."""
    partitions: list[float]

    @property
    def total(self) -> float:
        return self.fixed + sum(self.partitions)

    def suits_groups(self, interval: float) -> bool:
        """Whether it is slow, and neither Kafka nor a single partition is the cause."""
        slowest = max(self.partitions, default=0.0)
        least = max(_SLOW_SHARE * interval, _MOST_GROUPS * self.fixed, 1.5 * slowest)
        return sum(self.partitions) > least


class Cadence:
    def __init__(self, config: Config, meter: PaceMeter, timer: Callable[[], float]) -> None:
        self._interval, self._longest = config.checkpoint_interval, config.max_checkpoint_interval
        self._meter, self._timer = meter, timer
        self._saved_at = self._fed_at = self._group_at = timer()
        self._took = self._took_before = Took(0.0, [])
        """To checkpoint all partitions, the last time and the time before."""
        self._waiting: list[list[PartitionId]] = []
        """The groups that are still to be stored, and `_groups_took` is for those before them."""
        self._groups_took: list[float] = []
        self._between_groups = 0.0
        self._had_backlog = False
        """Whether there has been one since the last checkpoint."""

    def note_records(self) -> None:
        self._fed_at = self._timer()

    def note_batch(self) -> None:
        self._had_backlog |= self._meter.pace is Pace.BEHIND

    def note_checkpoint(self, took: Took) -> None:
        """Of all partitions at once."""
        self._saved_at = self._group_at = self._timer()
        self._took_before, self._took, self._waiting = self._took, took, []
        self._had_backlog = self._meter.pace is Pace.BEHIND

    def due(self, partitions: Collection[PartitionId]) -> list[PartitionId] | None:
        """Those to checkpoint now, or None if it is not yet time. Then call `note_done`."""
        if self._meter.pace is Pace.BEHIND:
            self._waiting = []
        elif not self._waiting and len(partitions) > 1 and self._wants_groups():
            self._plan_groups(sorted(partitions))
        if self._waiting:
            is_time = self._timer() >= self._group_at + self._between_groups
            return self._waiting[0] if is_time else None
        return list(partitions) if self._timer() >= self._saved_at + self._pause() else None

    def note_done(self, took: Took) -> None:
        if not self._waiting:
            self.note_checkpoint(took)
            return
        self._saved_at = self._timer()
        # Groups keep to their times, so a slow one shortens the pauses after it.
        earliest = self._saved_at - took.total - self._interval
        self._group_at = max(self._group_at + self._between_groups, earliest)
        self._groups_took += took.partitions
        del self._waiting[0]
        if not self._waiting:
            self._took_before, self._took = self._took, Took(took.fixed, self._groups_took)

    def spare_seconds(self) -> float:
        seconds = _SPARE_SHARE * min(self._timer() - self._saved_at, self._longest)
        return max(seconds, self._interval) if self._meter.pace is Pace.IDLE else seconds

    def _wants_groups(self) -> bool:
        keeps_up = self._meter.pace is Pace.KEEPING_UP and not self._had_backlog
        # A single stall may look like a slow partition, so the time before counts too.
        recent = self._took, self._took_before
        return keeps_up and any(took.suits_groups(self._interval) for took in recent)

    def _plan_groups(self, partitions: list[PartitionId]) -> None:
        groups = min(len(partitions), _MOST_GROUPS)
        self._waiting, self._groups_took = [partitions[n::groups] for n in range(groups)], []
        # One slow checkpoint is no reason to slow down.
        usual = min(self._took.total, self._took_before.total)
        self._between_groups = (usual + self._within_limits(usual)) / groups

    def _pause(self) -> float:
        if self._meter.pace is not Pace.BEHIND:
            return self._within_limits(0 if self._had_backlog else self._took.total)
        # A long pause only serves to leave time for records, so it ends when none come.
        quiet = max(0, self._fed_at - self._saved_at) + _QUIET_INTERVALS * self._interval
        return self._within_limits(min(_PAUSE_BEHIND * self._took.total, quiet))

    def _within_limits(self, pause: float) -> float:
        return max(self._interval, min(pause, self._longest))
