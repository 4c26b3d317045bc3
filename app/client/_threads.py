"""Threads on which the asyncio client's blocking calls run.

The event loop's default pool is not used, because a Kafka outage would block all its threads.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sketchpipe.app.client import _forks

_T = TypeVar("_T")


class Threads:
    """Started when first needed. A single thread runs its calls in the order given."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: ThreadPoolExecutor | None = None
        self._unfinished = 0
        _forks.watch(self)

    async def run(self, call: Callable[[], _T]) -> _T:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._count, "sketchpipe-client")
        self._unfinished += 1
        try:
            return await asyncio.wrap_future(self._pool.submit(call))
        finally:
            self._unfinished -= 1

    async def finish(self, call: Callable[[], object]) -> None:
        """Run a last call, and let the threads end unless more calls have come meanwhile."""
        try:
            await self.run(call)
        finally:
            if not self._unfinished:
                self.release()

    def release(self) -> None:
        """The threads end once their calls are done."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=False)

    def _after_fork(self) -> None:
        self._pool, self._unfinished = None, 0
