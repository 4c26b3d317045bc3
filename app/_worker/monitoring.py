"""Running the monitors, on a thread of their own and within a share of the worker's time.

A stream's monitor runs in the worker that is assigned the stream's first partition.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.outputs import AlertPublisher
from sketchpipe.app._monitor.monitor import Gauges, Monitor
from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import SketchpipeError

_log = logging.getLogger("sketchpipe")
# If judging makes a worker fall behind, its share drops, and so counting always comes first.
_SHARES = {Pace.IDLE: 1.0, Pace.KEEPING_UP: 0.5, Pace.BEHIND: 0.125}
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.005, 1.0
_RETRY_S = 5.0
_COUNT_PARTITIONS_S = 5.0


class Monitoring:
    def __init__(self, config: Config, engine: Engine, store: RedisStore, cluster: Cluster) -> None:
        self._engine, self._cluster = engine, cluster
        self._pause_s = max(0.02, min(config.checkpoint_interval, _LONGEST_PAUSE_S))
        self._monitors: dict[str, Monitor] = {}
        for name, stream in config.streams.items():
            if stream.monitor:
                own = RedisMonitorStore(store.connection, config.name, name)
                writer = MonitorWriter(name, own, AlertPublisher(config, cluster).send, time.time)
                partitions = partial(self._count_partitions, stream.topic)
                self._monitors[name] = Monitor(stream, store, writer, partitions, time.time)
        self._thread = ThreadPoolExecutor(1, "monitor")
        self._counted: dict[str, tuple[float, int]] = {}
        self._failures: dict[tuple[str, str], tuple[float, str]] = {}
        """Of each stream's judging and sending: when to try again, and what went wrong."""
        self._reported: dict[str, str | None] = {}

    def gauges(self) -> dict[str, Gauges]:
        return {name: monitor.gauges for name, monitor in self._owned().items()}

    async def keep_judging(self) -> None:
        loop = asyncio.get_running_loop()
        while self._monitors:
            busy, worked_s = await loop.run_in_executor(self._thread, self._round)
            await self._rest(worked_s)
            if not busy:
                await asyncio.sleep(self._pause_s)
        await asyncio.Event().wait()  # The worker stops when any of its jobs ends.

    async def _rest(self, worked_s: float) -> None:
        """In a backlog the share is of processor time, of which a worker may get far too little."""
        starts = {clock: clock() for clock in (time.monotonic, time.process_time)}
        while True:
            pace = self._engine.meter.pace
            clock = time.process_time if pace is Pace.BEHIND else time.monotonic
            left_s = worked_s * (1 / _SHARES[pace] - 1) - (clock() - starts[clock])
            if left_s <= 0:
                return
            await asyncio.sleep(min(max(left_s, _SHORTEST_PAUSE_S), self._pause_s))

    def _owned(self) -> dict[str, Monitor]:
        assigned = self._engine.watch.confirmed
        return {
            n: monitor for n, monitor in self._monitors.items() if PartitionId(n, 0) in assigned
        }

    def _round(self) -> tuple[bool, float]:
        """A step for each stream. Returns whether any had work, and the processor time taken."""
        started, busy, owned = time.thread_time(), False, self._owned()
        self._reported = {name: said for name, said in self._reported.items() if name in owned}
        for name, monitor in owned.items():
            busy |= self._attempt(name, "judge", monitor.step)
            busy |= self._attempt(name, "send its alerts", monitor.writer.deliver)
            self._attempt(name, "report", partial(self._report, name, monitor))
        return busy, time.thread_time() - started

    def _attempt(self, name: str, job: str, call: Callable[[], object]) -> bool:
        retry_at, before = self._failures.get((name, job), (0.0, ""))
        if time.monotonic() < retry_at:
            return False
        try:
            done = bool(call())
        except Exception as error:
            # Whatever went wrong, the worker's counting and the other monitors must go on.
            expected = isinstance(error, SketchpipeError)
            problem = (
                f"the monitor of stream {name} cannot {job}: {error if expected else repr(error)}"
            )
            if problem != before and job != "report":
                _log.warning("%s", problem, exc_info=not expected)
            self._failures[name, job] = time.monotonic() + _RETRY_S, problem
            return False
        self._failures.pop((name, job), None)
        return done

    def _report(self, name: str, monitor: Monitor) -> None:
        failures = self._failures.items()
        problem = next(
            (said for (n, job), (_, said) in failures if n == name and job != "report"), None
        )
        if self._reported.get(name, "") != problem:
            monitor.writer.store.report(problem)
            self._reported[name] = problem

    def _count_partitions(self, topic: str) -> int:
        until, count = self._counted.get(topic, (0.0, 0))
        if time.monotonic() >= until:
            count = len(self._cluster.partitions(topic))
            self._counted[topic] = time.monotonic() + _COUNT_PARTITIONS_S, count
        return count
