"""Whether the worker can do its job right now, and what keeps any partition from it."""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from sketchpipe.app._engine.watch import Subject
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import missing_leader, missing_topic
from sketchpipe.app._state.obstacles import BlockedError, Cause, Obstacle
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._worker.sketcher import Sketcher
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import SketchpipeError, UnavailableError

_PROBE_EVERY_S = 1.0


class Health:
    """Probes in the background, so that `/readyz` answers at once even when Kafka does not."""

    def __init__(
        self, config: Config, sketcher: Sketcher, store: RedisStore, cluster: Cluster
    ) -> None:
        self.stopping = False
        self._config, self._sketcher, self._store, self._cluster = config, sketcher, store, cluster
        self._watch = sketcher.engine.watch
        self._partitions: dict[str, list[int]] = {}
        self._failures: dict[Callable[[], None], str | None] = dict.fromkeys(
            (self._probe_redis, self._probe_kafka, self._report, self._measure_silent)
        )
        self._threads = ThreadPoolExecutor(len(self._failures), "probe")

    async def keep_probing(self) -> None:
        await asyncio.gather(*map(self._repeat, self._failures))

    def obstacles(self) -> list[str]:
        """Why the worker is not ready; empty if it is."""
        found = [failure for failure in (self._watch.outage, *self._failures.values()) if failure]
        if self.stopping:
            found.append("the worker is stopping")
        elif not found and (not self._sketcher.joined or self._sketcher.engine.loading):
            found.append("the worker is taking up its partitions")
        return list(dict.fromkeys(found))

    def stopped_partitions(self) -> list[str]:
        obstacles = self._watch.obstacles().values()
        return list(dict.fromkeys(each.message for each in obstacles if each.stops))

    async def _repeat(self, probe: Callable[[], None]) -> None:
        while True:
            try:
                await asyncio.get_running_loop().run_in_executor(self._threads, probe)
                self._failures[probe] = None
            except SketchpipeError as error:
                self._failures[probe] = str(error)
            await asyncio.sleep(_PROBE_EVERY_S)

    def _probe_redis(self) -> None:
        self._store.connection.ping()
        reports: dict[PartitionId, tuple[Source, float]] = {}
        for stream in self._config.streams.values():
            numbers = self._partitions.get(stream.topic)
            times = dict.fromkeys(numbers or (), 0.0)
            with contextlib.suppress(SketchpipeError):  # The partition's owner reports damage.
                for view in Catalog(self._store).views(stream.name):
                    if view.status and (not numbers or view.id.number in numbers):
                        times[view.id.number] = view.status.latest_ms / 1000
                reports |= {
                    PartitionId(stream.name, number): (Source(stream.topic, number), at_s)
                    for number, at_s in times.items()
                }
        self._watch.note_reports(reports)

    def _probe_kafka(self) -> None:
        findings: dict[Subject, Obstacle] = {}
        try:
            for topic in {stream.topic for stream in self._config.streams.values()}:
                findings |= self._examine(topic)
        except UnavailableError as error:
            # The first wording stays, so that it is logged once.
            findings[None] = self._watch.findings.get(None) or Obstacle(Cause.OUTAGE, str(error))
            raise
        finally:
            self._watch.findings = findings

    def _examine(self, topic: str) -> dict[Subject, Obstacle]:
        try:
            leaders = self._cluster.leaders(topic)
        except BlockedError as error:
            return {topic: error.obstacle}
        if not leaders:
            return {topic: missing_topic(topic).obstacle}
        self._partitions[topic] = sorted(leaders)
        leaderless = [number for number, led in leaders.items() if not led]
        return {Source(topic, n): missing_leader(topic, n).obstacle for n in leaderless}

    def _measure_silent(self) -> None:
        for source in self._watch.silent():
            with contextlib.suppress(UnavailableError):
                self._watch.note_end(source, self._cluster.offsets(*source)[1], reading=False)

    def _report(self) -> None:
        with contextlib.suppress(SketchpipeError):  # The engine gets the same error and reports it.
            self._watch.report_overdue()
