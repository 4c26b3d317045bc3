"""Running the engine and the emitter, each on a thread of its own.

The event loop stays free for HTTP, and the consumer's thread for heartbeats.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._engine.schedule import Schedule
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import UnavailableError

_log = logging.getLogger("sketchpipe")
# Waking up costs an idle worker more than all else, so it is done only a few times an interval.
_TICKS_PER_INTERVAL = 8
_LONGEST_TICK_S = 0.25
_RETRY_S = 2
# Within the 30 s that orchestrators usually allow for a stop.
_LAST_SNAPSHOTS_S = 10


class Sketcher:
    def __init__(self, config: Config, engine: Engine, schedule: Schedule) -> None:
        self.engine = engine
        self.joined = False
        """Whether the group has given this worker its partitions, even if they are none."""
        self.emitted_all = False
        """Whether `close` had time for all snapshots."""
        self._config = config
        self._schedule = schedule
        self._engine_thread = ThreadPoolExecutor(1, "engine")
        self._emitter_thread = ThreadPoolExecutor(1, "emitter")
        self._between_ticks = asyncio.Event()
        self._closed = False
        self._reported: dict[PartitionId | None, str | None] = {}

    async def take(self, batch: Batch) -> None:
        await self._in_engine(self.engine.take, batch)

    async def assign(self, sources: Iterable[Source]) -> None:
        await self._in_engine(self.engine.assign, list(sources))
        self.joined = True

    async def revoke(self) -> None:
        await self._in_engine(self.engine.revoke)

    async def keep_ticking(self) -> None:
        while True:
            self._between_ticks.clear()
            await self._in_engine(self.engine.tick)
            self._between_ticks.set()
            await _pause(self._config.checkpoint_interval)

    async def keep_emitting(self) -> None:
        while True:
            if self.engine.meter.pace is Pace.KEEPING_UP:
                # Answers wait for a checkpoint, so it need not share Python or Redis.
                await self._between_ticks.wait()
            try:
                if not await self._emit():
                    await _pause(self._config.snapshot_interval)
            except UnavailableError:
                await asyncio.sleep(min(self._config.snapshot_interval, _RETRY_S))

    async def close(self) -> bool:
        """Checkpoint for the last time, and emit for a while. False if Redis or Kafka was away."""
        last = self._engine_thread.submit(self.engine.checkpoint)
        self._closed = True
        await asyncio.wrap_future(last)
        loop, versions = asyncio.get_running_loop(), self.engine.versions()
        try:
            self.emitted_all = await loop.run_in_executor(
                self._emitter_thread, self._schedule.drain, versions, _LAST_SNAPSHOTS_S
            )
        except UnavailableError as error:
            self._report(None, str(error))
            return False
        return self.engine.watch.outage is None

    async def _in_engine(self, call: Callable[..., None], *arguments: Any) -> None:
        if not self._closed:
            await asyncio.get_running_loop().run_in_executor(self._engine_thread, call, *arguments)

    async def _emit(self) -> bool:
        """One step. False if there was none to take."""
        loop, versions = asyncio.get_running_loop(), self.engine.versions()
        try:
            taken = await loop.run_in_executor(
                self._emitter_thread, self._schedule.advance, versions, self.engine.meter.pace
            )
        except UnavailableError as error:
            self._report(None, str(error))
            raise
        if taken is None:
            return False
        partition, step = taken
        self._report(None, None)
        if step.finished:
            self._report(partition, next(iter(step.problems), None))
        if step.damaged:
            await self._in_engine(self.engine.inspect, partition, step.damaged)
        return True

    def _report(self, partition: PartitionId | None, problem: str | None) -> None:
        if problem and problem != self._reported.get(partition):
            _log.warning("snapshots are held back: %s", problem)
        self._reported[partition] = problem


async def _pause(interval_s: float) -> None:
    await asyncio.sleep(max(0.02, min(interval_s / _TICKS_PER_INTERVAL, _LONGEST_TICK_S)))
