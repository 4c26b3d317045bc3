"""Which snapshots to send next, and how much of the worker's time they may take.

Each partition begins a round every `snapshot_interval`. While records come in, rounds get
`snapshot_share` of the time, and go first to the partition whose round began earliest.
One thread calls the methods. Others may call `backlogs`.
"""

import contextlib
from collections.abc import Callable, Mapping

from sketchpipe.app._engine.emitter import Backlog, Emitter, Progress
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError

_LEAST_SAVINGS_S = 1.0
# In a backlog counting comes first, and most snapshots would be out of date at once.
_BEHIND = 0.1


class Schedule:
    def __init__(
        self,
        config: Config,
        emitter: Emitter,
        timer: Callable[[], float],
        work_timer: Callable[[], float],
    ) -> None:
        """`work_timer` runs only while this thread works, so waiting for a server costs nothing."""
        self._steps: dict[PartitionId, Progress] = {}
        self._interval_s, self._share = config.snapshot_interval, config.snapshot_share
        self._emitter = emitter
        self._timer, self._work_timer = timer, work_timer
        self._begin_at: dict[PartitionId, float] = {}
        self._credit_s = 0.0
        self._credited_at = timer()

    def backlogs(self) -> dict[PartitionId, Backlog]:
        return {
            p: found for p, found in self._emitter.backlogs.copy().items() if p in self._begin_at
        }

    def advance(
        self, versions: Mapping[PartitionId, int], pace: Pace
    ) -> tuple[PartitionId, Progress] | None:
        """Take one step, if one is due and can be afforded. Raises UnavailableError."""
        now, idle = self._timer(), pace is Pace.IDLE
        share = self._share * (_BEHIND if pace is Pace.BEHIND else 1)
        # Time that was not used is saved up, so that a round within the share goes out at once.
        most = max(self._share * self._interval_s, _LEAST_SAVINGS_S)
        earned = share * (now - self._credited_at) if versions else 0.0
        self._credit_s, self._credited_at = min(self._credit_s + earned, most), now
        self._steps = {p: step for p, step in self._steps.items() if p in versions}
        self._begin_at = {p: self._begin_at.get(p, now) for p in versions}
        ready = [p for p in versions if self._under_way(p) or self._begin_at[p] <= now]
        if not ready or not (idle or self._credit_s > 0):
            return None
        partition = min(ready, key=self._waiting_since)
        if not self._under_way(partition):
            self._begin_at[partition] = now + self._interval_s
        started = self._work_timer()
        try:
            step = self._emitter.step(partition, versions[partition])
        except DamagedError as error:
            step = Progress(finished=True, problems=(str(error),))
        if not idle:
            self._credit_s -= self._work_timer() - started
        self._steps[partition] = step
        return partition, step

    def drain(self, versions: Mapping[PartitionId, int], seconds: float) -> bool:
        """Send what is due, for about that long at most. Returns whether the time was enough."""
        deadline = self._timer() + seconds
        for partition, version in versions.items():
            with contextlib.suppress(DamagedError):
                self._emitter.emit(partition, version, lambda: self._timer() > deadline)
        return self._timer() <= deadline

    def _under_way(self, partition: PartitionId) -> bool:
        return partition in self._steps and not self._steps[partition].finished

    def _waiting_since(self, partition: PartitionId) -> int:
        """A partition that is between rounds sorts first, so that its next round begins."""
        return self._steps[partition].round_version if self._under_way(partition) else 0
