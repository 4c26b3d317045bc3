"""Which partitions to checkpoint when, and how much time is left for work that can wait.

No record is read during a checkpoint, so a record may wait for two of them and the pause between.
If they are slow, the partitions therefore take turns, and records are read between the turns.
"""

from collections.abc import Callable, Collection

from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Config

# In a backlog, counting matters more than fresh answers. The pause is then this many times as long
# as the last checkpoint took.
_PAUSE_BEHIND = 8
_QUIET_INTERVALS = 1.5
# A checkpoint is slow if it takes more than this share of the interval.
_SLOW_SHARE = 0.2
_MOST_TURNS = 4
# Coarsening and building totals get up to this share of the pause between checkpoints. Folding
# tails gets as much again.
_SPARE_SHARE = 0.25


class Cadence:
    def __init__(self, config: Config, meter: PaceMeter, timer: Callable[[], float]) -> None:
        self._interval, self._longest = config.checkpoint_interval, config.max_checkpoint_interval
        self._meter, self._timer = meter, timer
        self._saved_at = self._fed_at = self._last_turn_at = timer()
        self._took = self._took_before = 0.0
        """How long it took to checkpoint all partitions, the last time and the time before."""
        self._waiting: list[list[PartitionId]] = []
        """The partitions of each turn that is still to come, while they take turns."""
        self._turn_s = self._turns_took = 0.0
        self._had_backlog = False
        """Whether there has been one since the last checkpoint."""

    def note_records(self) -> None:
        self._fed_at = self._timer()

    def note_batch(self) -> None:
        self._had_backlog |= self._meter.pace is Pace.BEHIND

    def note_checkpoint(self, took: float) -> None:
        """Of all partitions at once."""
        self._saved_at = self._last_turn_at = self._timer()
        self._took_before, self._took, self._waiting = self._took, took, []
        self._had_backlog = self._meter.pace is Pace.BEHIND

    def due(self, partitions: Collection[PartitionId]) -> list[PartitionId] | None:
        """Those to checkpoint now, or None if it is not yet time. Then call `note_done`."""
        if self._meter.pace is Pace.BEHIND:
            self._waiting = []
        elif not self._waiting and len(partitions) > 1 and self._should_take_turns():
            self._plan_turns(sorted(partitions))
        if self._waiting:
            return self._waiting[0] if self._timer() >= self._last_turn_at + self._turn_s else None
        return list(partitions) if self._timer() >= self._saved_at + self._pause() else None

    def note_done(self, took: float) -> None:
        if not self._waiting:
            self.note_checkpoint(took)
            return
        self._saved_at = self._timer()
        # Turns keep to their times, so a slow one shortens the pauses after it.
        earliest = self._saved_at - took - self._interval
        self._last_turn_at = max(self._last_turn_at + self._turn_s, earliest)
        self._turns_took += took
        del self._waiting[0]
        if not self._waiting:
            self._took_before, self._took = self._took, self._turns_took

    def spare_seconds(self) -> float:
        seconds = _SPARE_SHARE * min(self._timer() - self._saved_at, self._longest)
        return max(seconds, self._interval) if self._meter.pace is Pace.IDLE else seconds

    def _should_take_turns(self) -> bool:
        is_slow = self._took > _SLOW_SHARE * self._interval
        return is_slow and self._meter.pace is Pace.KEEPING_UP and not self._had_backlog

    def _plan_turns(self, partitions: list[PartitionId]) -> None:
        turns = min(len(partitions), _MOST_TURNS)
        self._waiting = [partitions[turn::turns] for turn in range(turns)]
        usual = min(self._took, self._took_before)  # One slow checkpoint is no reason to slow down.
        self._turn_s, self._turns_took = (usual + self._within_limits(usual)) / turns, 0.0

    def _pause(self) -> float:
        if self._meter.pace is not Pace.BEHIND:
            return self._within_limits(0 if self._had_backlog else self._took)
        # A long pause only serves to leave time for records, so it ends when none come.
        quiet = max(0, self._fed_at - self._saved_at) + _QUIET_INTERVALS * self._interval
        return self._within_limits(min(_PAUSE_BEHIND * self._took, quiet))

    def _within_limits(self, pause: float) -> float:
        return max(self._interval, min(pause, self._longest))
