"""Running queries off the event loop, a bounded number at a time."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sketchpipe.app._query.service import QueryService, SketchAnswer
from sketchpipe.schemas._records import Body
from sketchpipe.schemas.errors import SketchpipeError, UnavailableError
from sketchpipe.schemas.queries import Query

_log = logging.getLogger("sketchpipe")
_THREADS = 4
_MAX_WAITING = 256
_MAX_WAITING_BYTES = 64 * 2**20


class QueryDesk:
    def __init__(self, service: QueryService, observe: Callable[[str, str, float], None]) -> None:
        self._service = service
        self._observe = observe
        self._threads = ThreadPoolExecutor(_THREADS, "query")
        self._waiting = self._waiting_bytes = 0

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
