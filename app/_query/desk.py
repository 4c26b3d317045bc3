"""Running queries off the event loop, a bounded number at a time."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._query.anomalies import recent_anomalies
from sketchpipe.app._query.service import QueryService, SketchAnswer
from sketchpipe.schemas._records import Body
from sketchpipe.schemas.anomalies import check_scored
from sketchpipe.schemas.errors import SketchpipeError, UnavailableError
from sketchpipe.schemas.queries import Query

_log = logging.getLogger("sketchpipe")
_THREADS = 4
_MAX_WAITING = 256
_TOPIC_THREADS = 2
_MAX_WAITING_FOR_TOPICS = 16
_MAX_WAITING_BYTES = 64 * 2**20


class QueryDesk:
    def __init__(self, service: QueryService, observe: Callable[[str, str, float], None]) -> None:
        self._service = service
        self._observe = observe
        self._threads = ThreadPoolExecutor(_THREADS, "query")
        # Apart, so that while Kafka is away the answers from Redis are not held up.
        self._topic_threads = ThreadPoolExecutor(_TOPIC_THREADS, "recent")
        self._waiting = self._waiting_bytes = self._waiting_for_topics = 0

    async def answer(
        self, query: Query, via: str, body: Body | None = None
    ) -> dict[str, Any] | SketchAnswer:
        """Raises only SketchpipeError."""
        if self._waiting >= _MAX_WAITING:
            raise UnavailableError(f"{_MAX_WAITING} queries are waiting already: try again later")
        size = len(body.data) if body else 0
        if size and self._waiting_bytes >= _MAX_WAITING_BYTES:
            raise UnavailableError("64 MiB of rows are waiting for scores already: try again later")
        self._waiting += 1
        self._waiting_bytes += size
        started = time.monotonic()
        try:
            if query.op == "anomalies":
                return await self._from_topic(query)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._threads, self._service.answer, query, body)
        except SketchpipeError:
            raise
        except Exception:
            _log.exception("a query failed")
            raise SketchpipeError("the query failed: the worker's log says why") from None
        finally:
            self._waiting -= 1
            self._waiting_bytes -= size
            self._observe(query.op, via, time.monotonic() - started)

    async def _from_topic(self, query: Query) -> dict[str, Any]:
        config = self._service._config
        check_scored(config.stream(query.stream))
        if self._waiting_for_topics >= _MAX_WAITING_FOR_TOPICS:
            raise UnavailableError(
                f"{_MAX_WAITING_FOR_TOPICS} queries are waiting for Kafka already: try again later"
            )
        self._waiting_for_topics += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._topic_threads, recent_anomalies, config, self._cluster, query
            )
        finally:
            self._waiting_for_topics -= 1

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self._service._config)
