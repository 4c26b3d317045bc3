"""Running the engine and the emitter, each on a thread of its own.

The event loop stays free for HTTP, and the consumer's thread for heartbeats.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError, UnavailableError

_log = logging.getLogger("sketchpipe")
_TICK_S = 0.05


class Sketcher:
    def __init__(self, config: Config, engine: Engine, emitter: Emitter) -> None:
        self.engine = engine
        self.joined = False
        """Whether the group has given this worker its partitions, even if they are none."""
        self._config = config
        self._emitter = emitter
        self._engine_thread = ThreadPoolExecutor(1, "engine")
        self._emitter_thread = ThreadPoolExecutor(1, "emitter")
        self._closed = False
        self._reported: set[str] = set()

    async def take(self, batch: Batch) -> None:
        await self._in_engine(self.engine.take, batch)

    async def assign(self, sources: Iterable[Source]) -> None:
        await self._in_engine(self.engine.assign, list(sources))
        self.joined = True

    async def revoke(self) -> None:
        await self._in_engine(self.engine.revoke)

    async def keep_ticking(self) -> None:
        while True:
            await self._in_engine(self.engine.tick)
            await asyncio.sleep(_TICK_S)

    async def keep_emitting(self) -> None:
        while True:
            started = time.monotonic()
            await self._emit()
            took = time.monotonic() - started
            await asyncio.sleep(max(self._config.snapshot_interval - took, took))

    async def close(self) -> bool:
        """Checkpoint and emit for the last time. False if Redis or Kafka was away."""
        last = self._engine_thread.submit(self.engine.checkpoint)
        self._closed = True
        await asyncio.wrap_future(last)
        return await self._emit() and self.engine.outage is None

    async def _in_engine(self, call: Callable[..., None], *arguments: Any) -> None:
        if not self._closed:
            await asyncio.get_running_loop().run_in_executor(self._engine_thread, call, *arguments)

    async def _emit(self) -> bool:
        versions = self.engine.versions()
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._emitter_thread, self._emit_all, versions)

    def _emit_all(self, versions: dict[PartitionId, int]) -> bool:
        problems: set[str] = set()
        reachable = True
        for partition, version in versions.items():
            try:
                problems.update(self._emitter.emit(partition, version)[:1])
            except DamagedError as error:
                problems.add(str(error))
            except UnavailableError as error:
                problems.add(str(error))
                reachable = False
                break
        for problem in problems - self._reported:
            _log.warning("snapshots are held back: %s", problem)
        self._reported = problems
        return reachable
