"""Whether the worker can do its job right now."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from sketchpipe.app._worker.sketcher import Sketcher
from sketchpipe.schemas.errors import SketchpipeError

_PROBE_EVERY_S = 1.0


class Health:
    """Probes in the background, so that `/readyz` answers at once even when Kafka does not."""

    def __init__(self, sketcher: Sketcher, probes: Sequence[Callable[[], object]]) -> None:
        self.stopping = False
        self._sketcher = sketcher
        self._failures: dict[Callable[[], object], str | None] = dict.fromkeys(probes)
        self._threads = ThreadPoolExecutor(len(probes), "probe")

    async def keep_probing(self) -> None:
        await asyncio.gather(*map(self._probe, self._failures))

    def obstacles(self) -> list[str]:
        """Why the worker is not ready; empty if it is."""
        engine = self._sketcher.engine
        found = [failure for failure in (engine.outage, *self._failures.values()) if failure]
        if self.stopping:
            found.append("the worker is stopping")
        elif not found and (not self._sketcher.joined or engine.loading):
            found.append("the worker is taking up its partitions")
        return list(dict.fromkeys(found))

    def stopped_partitions(self) -> list[str]:
        return list(dict.fromkeys(self._sketcher.engine.problems.copy().values()))

    async def _probe(self, probe: Callable[[], object]) -> None:
        while True:
            try:
                await asyncio.get_running_loop().run_in_executor(self._threads, probe)
                self._failures[probe] = None
            except SketchpipeError as error:
                self._failures[probe] = str(error)
            await asyncio.sleep(_PROBE_EVERY_S)
