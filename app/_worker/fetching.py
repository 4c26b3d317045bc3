"""From what aiokafka has fetched to the engine's batches. It runs in the consumer's thread.

A log can be cut and written again only while its leader changes or restarts. Then the next fetch
comes over another connection or has another leader epoch, and the engine is told to check the log.
"""

import time
import weakref
from typing import Any

from aiokafka.consumer.fetcher import FetchResult, OffsetResetStrategy
from aiokafka.errors import OffsetOutOfRangeError, TopicAuthorizationFailedError

from sketchpipe.app._kafka.connection import missing_right
from sketchpipe.app._state.obstacles import Cause, Obstacle
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._worker import wire
from sketchpipe.app._worker.positions import FetchPositions
from sketchpipe.schemas.config import Config

_HEARTBEAT_S = 0.5
# aiokafka would repeat a refused fetch, or ask for a missing leader, as fast as it can.
_RETRY_S = 0.5


class _Reading:
    """One partition, since its last seek."""

    def __init__(self, epoch: int | None) -> None:
        self.epoch = epoch
        self.connection: weakref.ref[Any] | None = None
        self.leader_epoch: int | None = None
        self.doubtful = False
        self.obstacle: Obstacle | None = None
        self.retry_at = 0.0


class Fetching:
    def __init__(self, config: Config, positions: FetchPositions, consumer: Any) -> None:
        self._positions, self._consumer = positions, consumer
        self._queries = config.topic("queries")
        self._most_bytes = config.limits.batch_bytes
        self._assignment: Any = None
        self._readings: dict[Source, _Reading] = {}
        self._doubted: dict[Source, int] = {}
        """The latest leader epoch for which each log was checked."""
        self._heartbeat_at = self._metadata_at = 0.0
        fetcher = consumer._fetcher
        self._fetch = fetcher._proc_fetch_request
        self._plan = fetcher._get_actions_per_node
        fetcher._proc_fetch_request, fetcher._get_actions_per_node = (
            self._fetch_and_check,
            self._plan_with_backoff,
        )

    def collect(self) -> list[Batch]:
        fetcher = self._consumer._fetcher
        subscription = fetcher._subscriptions.subscription
        assignment = subscription.assignment if subscription else None
        if not (assignment and assignment.active):
            return []
        if assignment is not self._assignment:
            self._assignment, self._readings = assignment, {}
        if heartbeat := time.monotonic() >= self._heartbeat_at:
            self._heartbeat_at = time.monotonic() + _HEARTBEAT_S
        batches = []
        for tp in assignment.tps:
            state = assignment.state_value(tp)
            if tp.topic != self._queries:
                self._follow(tp)
            reading = self._readings.setdefault(Source(*tp), _Reading(None))
            if (result := fetcher._records.pop(tp, None)) is not None:
                fetcher._notify(fetcher._wait_consume_future)
            if batch := self._open(tp, state, reading, result):
                batches.append(batch)
            elif heartbeat and reading.epoch and state.has_valid_position:
                # An empty batch lets the engine notice that the last real one was dropped.
                batches.append(_batch(Source(*tp), state, reading, state.position))
            self._pause_or_resume(tp, state, reading)
        return batches

    def _open(self, tp: Any, state: Any, reading: _Reading, result: Any) -> Batch | None:
        source = Source(*tp)
        if type(result) is not FetchResult:
            if result is not None:
                self._note_error(source, state, reading, result._error)
            return None
        if not result.check_assignment(tp):
            return None
        start = state.position
        slices, epochs = wire.take(result._partition_records, source, self._most_bytes)
        result._update_position()
        if epochs and reading.epoch:
            # Check only once for each epoch, since the same two fetches may come again after it.
            if reading.leader_epoch not in (None, epochs[0]):
                reading.doubtful |= self._doubted.get(source) != epochs[0]
                self._doubted[source] = epochs[0]
            reading.leader_epoch = epochs[1]
        batch = _batch(source, state, reading, start)
        return batch._replace(slices=slices, leader_epoch=epochs and epochs[1])

    def _note_error(self, source: Source, state: Any, reading: _Reading, error: Exception) -> None:
        reading.retry_at = time.monotonic() + _RETRY_S
        if isinstance(error, TopicAuthorizationFailedError):
            reading.obstacle = missing_right("Read", source.topic).obstacle
        elif source.topic == self._queries:
            state.await_reset(OffsetResetStrategy.EARLIEST)
        elif isinstance(error, OffsetOutOfRangeError):
            reading.doubtful = True
        else:
            reading.obstacle = Obstacle(Cause.NOT_READ, f"cannot read {source}: {error!r}")
        state.timestamp = None

    def _follow(self, tp: Any) -> None:
        source = Source(*tp)
        seek = self._positions.seeks.get(source)
        epoch = seek.epoch if seek else None
        if source not in self._readings or self._readings[source].epoch != epoch:
            self._readings[source] = _Reading(epoch)
            # Even a paused partition needs a position, or aiokafka keeps looking for one.
            self._consumer.seek(tp, seek.offset if seek else 0)

    def _pause_or_resume(self, tp: Any, state: Any, reading: _Reading) -> None:
        if tp.topic == self._queries:
            wanted = not self._positions.unanswered.get(Source(*tp))
        else:
            wanted = bool(reading.epoch) and not reading.doubtful
        if state.paused == (wanted := wanted and time.monotonic() >= reading.retry_at):
            (self._consumer.resume if wanted else self._consumer.pause)(tp)

    async def _fetch_and_check(self, assignment: Any, node: int, request: Any) -> Any:
        """Fetch, and have the log checked if the response came over a new connection."""
        answered = await self._fetch(assignment, node, request)
        if (connection := self._consumer._client._conns.get((node, 0))) is not None:
            for topic, partitions in request.topics:
                for number, *_ in partitions:
                    if (reading := self._readings.get(Source(topic, number))) and reading.epoch:
                        last = reading.connection() if reading.connection else connection
                        reading.doubtful |= last is not connection
                        reading.connection = weakref.ref(connection)
        return answered

    def _plan_with_backoff(self, assignment: Any) -> Any:
        fetches, resets, timeout, leaderless, resumes = self._plan(assignment)
        if leaderless := leaderless and time.monotonic() >= self._metadata_at:
            self._metadata_at = time.monotonic() + _RETRY_S
        return fetches, resets, timeout, leaderless, resumes


def _batch(source: Source, state: Any, reading: _Reading, start: int) -> Batch:
    batch = Batch(source, reading.epoch or 0, start, (), doubtful=reading.doubtful)
    if state.timestamp is None:  # No good fetch yet, or none since an error.
        return batch._replace(obstacle=reading.obstacle)
    return batch._replace(
        log_end=state.highwater, stable_end=state.lso, fetched_s=state.timestamp / 1000
    )
