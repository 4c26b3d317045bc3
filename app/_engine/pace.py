"""Whether a worker keeps up with its input, which decides how much else it has time for."""

from collections.abc import Callable
from enum import Enum, auto

from sketchpipe.app._state.ports import Source

_IDLE_AFTER_S = 2.0
_STUCK_AFTER_S = 9.0


class Pace(Enum):
    IDLE = auto()
    KEEPING_UP = auto()
    BEHIND = auto()


class PaceMeter:
    """One thread calls the `note_` methods. Others may read the pace."""

    def __init__(self, timer: Callable[[], float]) -> None:
        self.pace = Pace.IDLE
        self._timer = timer
        self._busy_at = timer()
        self._behind: set[Source] = set()

    def note_records(self) -> None:
        self._busy_at = self._timer()
        self.pace = Pace.BEHIND if self._behind else Pace.KEEPING_UP

    def note_batch(self, source: Source, reached_end: bool) -> None:
        """Whether a fetch had room for all that its partition held."""
        (self._behind.discard if reached_end else self._behind.add)(source)
        if self.pace is not Pace.IDLE:
            self.pace = Pace.BEHIND if self._behind else Pace.KEEPING_UP

    def is_catching_up(self) -> bool:
        """Behind, and not stuck."""
        return self.pace is Pace.BEHIND and self._timer() < self._busy_at + _STUCK_AFTER_S

    def note_pause(self, seconds: float) -> None:
        """Time in which the worker could take no records."""
        self._busy_at += seconds

    def note_waiting(self) -> None:
        if self._timer() >= self._busy_at + _IDLE_AFTER_S:
            self.pace = Pace.IDLE
