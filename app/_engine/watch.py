"""The one place that says what keeps a partition's records from being counted.

The rule: a partition either gets fetch responses, so that its lag is accurate, or has an obstacle.
Getting no response is itself an obstacle, so a failure that nobody foresaw is reported too. Code
that knows a more exact cause records it here. The log, the metrics and each partition's status in
the store all come from `obstacles`.

The engine's thread may be stuck in the very call that fails, so another thread calls
`report_overdue`. They share this object without a lock: each access is one operation on a dict.
"""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

from sketchpipe.app._engine.pace import PaceMeter
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._state.obstacles import BlockedError, Cause, Obstacle
from sketchpipe.app._state.ports import Batch, Source, Store
from sketchpipe.app._state.state import PartitionId, Status
from sketchpipe.schemas.errors import ConflictError, DamagedError

_log = logging.getLogger("sketchpipe")

# A leader's election or a short transaction is over sooner than this.
_TIMEOUT_S = 9.0
_EXPLAINED_TIMEOUT_S = 3.0
# Longer than the partitions of a dead worker take to move, by default.
_NO_WORKER_S = 12.0
_REPORT_S = 2.0

Subject = Source | str | None
"""A Kafka partition, a topic, or all of Kafka."""


class _LastFetch(NamedTuple):
    at_s: float
    transaction: tuple[int, float] | None = None
    """Where the oldest open transaction begins, and since when it has been the oldest."""


class Watch:
    def __init__(
        self,
        store: Store,
        clock: Callable[[], float],
        rejections: Mapping[str, Rejections],
        meter: PaceMeter,
    ) -> None:
        self.outage: str | None = None
        self.stopped: dict[PartitionId, Obstacle] = {}
        self.damaged: dict[PartitionId, str] = {}
        self.findings: dict[Subject, Obstacle] = {}
        """Problems found by probing the cluster. They explain why fetches get no response."""
        self.confirmed: dict[PartitionId, float] = {}
        """For each assigned partition, when its checkpoint and lag were last known to be right."""
        self._store, self._clock, self._rejections = store, clock, rejections
        self._meter = meter
        self._assigned: dict[PartitionId, Source] = {}
        self._others: dict[PartitionId, tuple[Source, float]] = {}
        self._last_fetches: dict[Source, _LastFetch] = {}
        self._ends: dict[Source, int] = {}
        self._measured: dict[Source, float] = {}
        self._refusals: dict[Source, Obstacle] = {}
        self._reported: dict[PartitionId, tuple[float, str | None]] = {}
        self._logged: set[str] = set()

    def assign(self, partitions: Mapping[PartitionId, Source]) -> None:
        now = self._clock()
        self.stopped, self.damaged, self._refusals, self._reported = {}, {}, {}, {}
        self._last_fetches = dict.fromkeys(partitions.values(), _LastFetch(now))
        self._ends = {}
        self._assigned = dict(partitions)
        self.confirmed = dict.fromkeys(partitions, now)

    def end(self, source: Source) -> int | None:
        return self._ends.get(source)

    def readable_end(self, source: Source) -> int:
        transaction = self._last_fetches[source].transaction
        return transaction[0] if transaction else self._ends.get(source, 0)

    def note_end(self, source: Source, end: int, reading: bool = True) -> None:
        """Unless `reading`, the end only serves to show the lag of a silent partition."""
        self._ends[source], self._measured[source] = end, self._clock()
        if reading and (last := self._last_fetches.get(source)):
            self._last_fetches[source] = last._replace(at_s=self._clock())

    def note_fetch(self, batch: Batch) -> None:
        source, at_s = batch.source, batch.fetched_s or self._clock()
        if batch.obstacle:
            self._refusals[source] = batch.obstacle
        elif batch.log_end is not None and at_s >= (last := self._last_fetches[source]).at_s:
            transaction = None
            if batch.stable_end is not None and batch.stable_end < batch.log_end:
                same = last.transaction and last.transaction[0] == batch.stable_end
                transaction = last.transaction if same else (batch.stable_end, at_s)
            self._last_fetches[source] = _LastFetch(at_s, transaction)
            self._ends[source] = batch.log_end
            self._refusals.pop(source, None)

    def note_reports(self, reported_s: Mapping[PartitionId, tuple[Source, float]]) -> None:
        """All the partitions that there are, and when a worker last reported on each."""
        now, before = self._clock(), self._others
        self._others = {
            where: (source, max(at_s, before[where][1] if where in before else now))
            for where, (source, at_s) in reported_s.items()
        }

    def begin_outage(self, message: str) -> None:
        # A client words each failure a little differently, and the log needs only the first.
        if self.outage is not None:
            self._logged.add(message)
        self.outage = message
        self._log_new()

    def stop(self, where: PartitionId, error: Exception) -> None:
        trace = None
        if isinstance(error, BlockedError):
            self.stopped[where] = error.obstacle
        elif isinstance(error, ConflictError | DamagedError):
            self.stopped[where] = Obstacle(Cause.NEEDS_OPERATOR, str(error))
        else:
            message, trace = f"{where} failed and is retried: {error!r}", error
            self.stopped[where] = Obstacle(Cause.FAILURE, message)
        self.resume(where)
        self._log_new(trace)

    def resume(self, where: PartitionId) -> None:
        """Kafka has answered. If the store takes the status too, there is no outage."""
        self._report(where, outage=None)
        self.outage = None

    def confirm(self, where: PartitionId) -> None:
        self.confirmed[where] = self._last_fetches[self._assigned[where]].at_s

    def silent(self) -> list[Source]:
        since = self._clock() - _EXPLAINED_TIMEOUT_S
        return [source for source, last in self._last_fetches.copy().items() if last.at_s < since]

    def obstacles(self) -> dict[PartitionId, Obstacle]:
        """The obstacles of this worker's partitions, and of those that no worker reports on."""
        assigned, since = self._assigned, self._clock() - _NO_WORKER_S
        found = {
            where: self._outage() or self._finding(source) or _no_worker(where)
            for where, (source, at_s) in self._others.copy().items()
            if at_s < since and where not in assigned
        }
        for where, source in assigned.items():
            if obstacle := self._outage() or self._obstacle(where, source):
                found[where] = obstacle
        return found

    def report(self, where: PartitionId) -> int:
        """Store the partition's status. Returns the stored version."""
        return self._report(where, self._outage())

    def report_overdue(self) -> None:
        """Call it every second."""
        obstacles, since = self._log_new(), self._clock() - _REPORT_S
        for where, source in self._assigned.items():
            at_s, problem = self._reported.get(where, (self.confirmed.get(where, 0.0), None))
            obstacle = obstacles.get(where)
            due = at_s < since or problem != (obstacle and obstacle.message)
            # Until the partition is loaded, keep the status that its last owner stored.
            if due and (obstacle or source in self._ends) and not self._has_other_owner(where):
                self.report(where)

    def _has_other_owner(self, where: PartitionId) -> bool:
        """A worker that cannot reach Kafka is not told that its partitions have moved."""
        status, (at_s, _) = self._store.status(where), self._reported.get(where, (0.0, None))
        other = status and status.reported_ms != int(at_s * 1e3)
        return bool(status and other and status.is_current(self._clock()))

    def _report(self, where: PartitionId, outage: Obstacle | None) -> int:
        source, now = self._assigned.get(where), self._clock()
        if source is None:
            return 0
        obstacle = outage or self._obstacle(where, source)
        rejections = self._rejections[where.stream]
        status = Status(
            checked_ms=int(self.confirmed.get(where, now) * 1e3),
            reported_ms=int(now * 1e3),
            end=self.end(source),
            problem=obstacle.message if obstacle else None,
            rejecting=rejections.warning,
            judged_ms=rejections.judged_ms,
        )
        version = self._store.report(where, status)
        if self._reported.get(where, (0, None))[1] and not obstacle:
            _log.info("%s runs again", where)
        self._reported[where] = now, status.problem
        return version

    def _log_new(self, trace: Exception | None = None) -> dict[PartitionId, Obstacle]:
        """Log the obstacles that are new, and return all."""
        obstacles = self.obstacles()
        current = {obstacle.message: obstacle.cause for obstacle in obstacles.values()}
        logged, self._logged = self._logged, set(current)
        for message, cause in current.items():
            if message in logged or cause is Cause.DAMAGED_SHARD:  # Logged where it was found.
                continue
            if cause in (Cause.NEEDS_OPERATOR, Cause.FAILURE, Cause.BAD_BATCH):
                _log.error("%s", message, exc_info=trace)
            else:
                _log.warning("%s%s", "waiting: " if cause is Cause.OUTAGE else "", message)
        return obstacles

    def _obstacle(self, where: PartitionId, source: Source) -> Obstacle | None:
        if known := self.stopped.get(where) or self._refusals.get(source):
            return known
        now = self._clock()
        at_s, transaction = self._last_fetches.get(source) or _LastFetch(now)
        if now - at_s > _EXPLAINED_TIMEOUT_S and (finding := self._finding(source)):
            return finding
        # In a backlog, fetches wait for the engine. That is no obstacle while the lag is true.
        lag_is_true = now - self._measured.get(source, 0) < _TIMEOUT_S
        if now - at_s > _TIMEOUT_S and not (lag_is_true and self._meter.is_catching_up()):
            return Obstacle(
                Cause.NOT_READ,
                f"{source} has not been read for over {_TIMEOUT_S:g} s: its leader does not "
                "answer, the group is rebalancing, or the worker is overloaded",
            )
        if transaction and now - transaction[1] > _TIMEOUT_S:
            return Obstacle(
                Cause.OPEN_TRANSACTION,
                f"{source} has an open transaction at offset {transaction[0]}, and later records "
                "wait until it is committed or aborted",
            )
        damage = self.damaged.get(where)
        return Obstacle(Cause.DAMAGED_SHARD, damage) if damage else None

    def _outage(self) -> Obstacle | None:
        return Obstacle(Cause.OUTAGE, outage) if (outage := self.outage) else None

    def _finding(self, source: Source) -> Obstacle | None:
        findings = self.findings
        return findings.get(source) or findings.get(source.topic) or findings.get(None)


def _no_worker(where: PartitionId) -> Obstacle:
    return Obstacle(
        Cause.NO_WORKER,
        f"no worker has reported on {where} for over {_NO_WORKER_S:g} s: its worker has died or "
        "hangs, has other streams, or cannot join the consumer group",
    )
