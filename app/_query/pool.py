"""Running queries off the event loop, a bounded number at a time.

Equal queries that are in flight together share one run. A run ends when its last caller has gone,
or at its deadline.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from msgspec.structs import replace

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._query.allowance import Allowance, Throttle
from sketchpipe.app._query.anomalies import recent_anomalies
from sketchpipe.app._query.changes import recent_alerts
from sketchpipe.app._query.service import QueryService, SketchAnswer
from sketchpipe.schemas._records import Body
from sketchpipe.schemas.alerts import monitor_of
from sketchpipe.schemas.anomalies import check_scored
from sketchpipe.schemas.errors import SketchpipeError, UnavailableError
from sketchpipe.schemas.queries import Query

_log = logging.getLogger("sketchpipe")
_THREADS = 4
_MAX_WAITING = 256
_TOPIC_THREADS = 2
_MAX_WAITING_FOR_TOPICS = 16
_MAX_WAITING_BYTES = 64 * 2**20
# The queries that read a topic: what the stream must have, and what answers.
_FROM_KAFKA = {"anomalies": (check_scored, recent_anomalies), "alerts": (monitor_of, recent_alerts)}

Answer = dict[str, Any] | SketchAnswer


class _Run:
    def __init__(self, allowance: Allowance, future: asyncio.Future[Answer]) -> None:
        self.allowance, self.future = allowance, future
        self.callers = 0


class QueryPool:
    def __init__(
        self,
        service: QueryService,
        cluster: Cluster,
        observe: Callable[[str, str, float], None],
        behind: Callable[[], bool] = bool,
    ) -> None:
        """`behind` tells whether the worker is behind with its records."""
        self._service, self._cluster, self._observe = service, cluster, observe
        self._throttle = Throttle(behind)
        self._threads = ThreadPoolExecutor(_THREADS, "query")
        # Separate threads, so that queries of Redis are not held up while Kafka is down.
        self._topic_threads = ThreadPoolExecutor(_TOPIC_THREADS, "recent")
        self._runs: dict[tuple[Query, object], _Run] = {}
        self._waiting = self._waiting_bytes = 0

    async def answer(self, query: Query, via: str, body: Body | None = None) -> Answer:
        """Raises only SketchpipeError. Callers may share the answer, so none may change it."""
        if self._waiting >= _MAX_WAITING:
            raise UnavailableError(f"{_MAX_WAITING} queries are waiting already: try again later")
        size = len(body.data) if body else 0
        if size and self._waiting_bytes >= _MAX_WAITING_BYTES:
            raise UnavailableError("64 MiB of rows are waiting for scores already: try again later")
        name = replace(query, correlation_id=None), body and object()
        run = self._runs[name] = self._runs.get(name) or self._start(query, body)
        run.callers += 1
        self._waiting += 1
        self._waiting_bytes += size
        started = time.monotonic()
        try:
            return await asyncio.shield(run.future)
        except SketchpipeError:
            raise
        except Exception:
            _log.exception("a query failed")
            raise SketchpipeError("the query failed: the worker's log says why") from None
        finally:
            run.callers -= 1
            if not run.callers:
                del self._runs[name]
                run.allowance.abandoned.set()
                run.future.cancel()
            self._waiting -= 1
            self._waiting_bytes -= size
            self._observe(query.op, via, time.monotonic() - started)

    def _start(self, query: Query, body: Body | None) -> _Run:
        config, loop = self._service.config, asyncio.get_running_loop()
        allowance = Allowance(config.limits.query_seconds, self._throttle)

        def from_redis() -> Answer:
            try:
                return self._service.answer(query, body, allowance.pause)
            finally:
                allowance.settle()

        if query.op not in _FROM_KAFKA:
            return _Run(allowance, loop.run_in_executor(self._threads, from_redis))
        check, read = _FROM_KAFKA[query.op]
        check(config.stream(query.stream))
        if sum(each.op in _FROM_KAFKA for each, _ in self._runs) >= _MAX_WAITING_FOR_TOPICS:
            raise UnavailableError(
                f"{_MAX_WAITING_FOR_TOPICS} queries are waiting for Kafka already: try again later"
            )

        def from_kafka() -> Answer:
            return read(config, self._cluster, query)

        return _Run(allowance, loop.run_in_executor(self._topic_threads, from_kafka))
