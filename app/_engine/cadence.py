"""When the next checkpoint is due, and how much time is left for work that can wait."""

from collections.abc import Callable

from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.schemas.config import Config

# The pause is at least this many times as long as the last checkpoint took. In a backlog, counting
# matters more than fresh answers.
_PAUSE_BEHIND, _PAUSE_KEEPING_UP = 4, 1
_QUIET_INTERVALS = 1.5
# Coarsening and building totals get up to this share of the pause between checkpoints. Folding
# tails gets as much again.
_SPARE_SHARE = 0.25


class Cadence:
    def __init__(self, config: Config, meter: PaceMeter, timer: Callable[[], float]) -> None:
        self._interval, self._longest = config.checkpoint_interval, config.max_checkpoint_interval
        self._meter, self._timer = meter, timer
        self._saved_at = self._fed_at = timer()
        self._took = 0.0
        self._had_backlog = False
        """Whether there has been one since the last checkpoint."""

    def note_records(self) -> None:
        self._fed_at = self._timer()

    def note_batch(self) -> None:
        self._had_backlog |= self._meter.pace is Pace.BEHIND

    def note_checkpoint(self, took: float) -> None:
        self._saved_at, self._took = self._timer(), took
        self._had_backlog = self._meter.pace is Pace.BEHIND

    def is_due(self) -> bool:
        if self._meter.pace is Pace.BEHIND:
            # A long pause only serves to leave time for records, so it ends when none come.
            quiet = max(0, self._fed_at - self._saved_at) + _QUIET_INTERVALS * self._interval
            pause = min(_PAUSE_BEHIND * self._took, quiet)
        else:
            pause = 0 if self._had_backlog else _PAUSE_KEEPING_UP * self._took
        return self._timer() >= self._saved_at + max(self._interval, min(pause, self._longest))

    def spare_seconds(self) -> float:
        seconds = _SPARE_SHARE * min(self._timer() - self._saved_at, self._longest)
        return max(seconds, self._interval) if self._meter.pace is Pace.IDLE else seconds
