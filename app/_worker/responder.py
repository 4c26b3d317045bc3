"""Answering the requests of the queries topic."""

import asyncio
import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import msgspec

from sketchpipe.app._intake.records import Record, decoded
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.outputs import ReplyPublisher
from sketchpipe.app._query.pool import QueryPool
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._worker.positions import FetchPositions
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import QueryError, SketchpipeError
from sketchpipe.schemas.queries import Reply, parse_query

_log = logging.getLogger("sketchpipe")

# Nobody waits this long, and a backlog of old requests must not delay the new ones.
_MAX_AGE_S = 300
_MAX_ID_LENGTH = 256


class Responder:
    def __init__(
        self, config: Config, cluster: Cluster, pool: QueryPool, positions: FetchPositions
    ) -> None:
        self._max_bytes = config.limits.request_bytes
        self._pool = pool
        self._positions = positions
        self._replies = ReplyPublisher(config, cluster)
        self._thread = ThreadPoolExecutor(1, "replies")
        self._tasks: dict[Source, asyncio.Future[None]] = {}

    def take(self, batch: Batch) -> None:
        """Returns at once: while an agent waits, Faust fetches no partition at all."""
        source, unanswered = batch.source, self._positions.unanswered
        unanswered[source] = unanswered.get(source, 0) + 1
        self._tasks[source] = asyncio.ensure_future(self._after(self._tasks.get(source), batch))

    async def _after(self, earlier: asyncio.Future[None] | None, batch: Batch) -> None:
        try:
            if earlier:
                await earlier
            await self._answer(batch)
        except Exception as error:
            _log.warning("queries were passed over: %s", error)
        finally:
            self._positions.unanswered[batch.source] -= 1

    async def _answer(self, batch: Batch) -> None:
        loop = asyncio.get_running_loop()
        for run, end in batch.slices:
            for record in decoded(run):
                age_s = time.time() - (record.timestamp or 0) / 1000
                if record.offset < batch.start or record.value is None or age_s > _MAX_AGE_S:
                    continue
                reply = await self._reply(record)
                try:
                    await loop.run_in_executor(self._thread, self._replies.send, reply)
                except SketchpipeError as error:
                    _log.warning("a reply was not delivered: %s", error)
            self._positions.commit(batch.source, end, {})

    async def _reply(self, record: Record) -> Reply:
        correlation_id = _outer_id(record)
        try:
            fields = self._fields(record.value or b"")
            if isinstance(given := fields.get("correlation_id"), str):
                correlation_id = given[:_MAX_ID_LENGTH]
            result = await self._pool.answer(parse_query(fields), "kafka")
        except SketchpipeError as error:
            return Reply(correlation_id=correlation_id, status=error.status, error=str(error))
        data, freshness = (result, None) if isinstance(result, dict) else result
        return Reply(correlation_id=correlation_id, status=200, result=data, freshness=freshness)

    def _fields(self, value: bytes) -> dict[str, Any]:
        if len(value) > self._max_bytes:
            raise QueryError(f"the request is above limits.request_bytes ({self._max_bytes})")
        with contextlib.suppress(ValueError, RecursionError):
            return msgspec.json.decode(value, type=dict[str, Any])
        raise QueryError("a request must be a JSON object")


def _outer_id(record: Record) -> str | None:
    """The id of a request whose body gives none: from its header, or else its key."""
    given = dict(record.headers).get("correlation_id") or record.key
    return given[:_MAX_ID_LENGTH].decode(errors="replace") if given else None
