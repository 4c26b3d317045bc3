"""The client for asyncio. Each call is the `Client`'s own, run on another thread.

Sends share one thread, so they keep their order. Questions have a pool, so they wait neither for
sends nor for each other. Each subscription has a thread of its own.
"""

import asyncio
import functools
import itertools
import weakref
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from sketchpipe.app.client._async_subscription import AsyncSubscription
from sketchpipe.app.client._client import Client
from sketchpipe.app.client._questions import Via
from sketchpipe.app.client._threads import Threads
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import RecordError
from sketchpipe.schemas.queries import ANSWER_TIMEOUT_S

_P = ParamSpec("_P")
_T = TypeVar("_T")
_MAX_QUESTIONS = 16
_KEYS_AT_ONCE = 1000


def _awaitable(
    method: Callable[Concatenate[Client, _P], _T], *, in_order: bool = False
) -> "Callable[Concatenate[AsyncClient, _P], Coroutine[Any, Any, _T]]":
    @functools.wraps(method)
    async def call(self: "AsyncClient", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        threads = self._sending if in_order else self._asking
        return await threads.run(functools.partial(method, self._client, *args, **kwargs))

    return call


class AsyncClient:
    """A `Client` whose calls are awaited. Any number of tasks of one loop may share it.

    Cancelling a send that has begun does not stop it: `flush` and `close` wait for it.
    """

    def __init__(
        self,
        config: Config | str | Path | None = None,
        *,
        brokers: str | None = None,
        url: str | None = None,
        token: str | None = None,
        name: str | None = None,
    ) -> None:
        self._client = Client(config, brokers=brokers, url=url, token=token, name=name)
        self._sending, self._asking = Threads(1), Threads(_MAX_QUESTIONS)
        self._subscriptions: weakref.WeakSet[AsyncSubscription] = weakref.WeakSet()

    @property
    def config(self) -> Config:
        return self._client.config

    @property
    def delivered(self) -> int:
        """How many of this client's rows and items Kafka has acknowledged."""
        return self._client.delivered

    send_rows = _awaitable(Client.send_rows, in_order=True)
    send_items = _awaitable(Client.send_items, in_order=True)
    flush = _awaitable(Client.flush, in_order=True)

    stream = _awaitable(Client.stream)
    streams = _awaitable(Client.streams)
    busiest_keys = _awaitable(Client.busiest_keys)
    anomalies = _awaitable(Client.anomalies)
    summary = _awaitable(Client.summary)
    sketch = _awaitable(Client.sketch)
    drift = _awaitable(Client.drift)
    timeline = _awaitable(Client.timeline)
    changes = _awaitable(Client.changes)
    alerts = _awaitable(Client.alerts)
    score = _awaitable(Client.score)
    transform = _awaitable(Client.transform)

    async def keys(
        self,
        stream: str,
        prefix: str | None = None,
        *,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> AsyncIterator[str]:
        """The stream's keys, for `async for`."""
        keys = self._client.keys(stream, prefix, via=via, timeout=timeout)
        while some := await self._asking.run(lambda: list(itertools.islice(keys, _KEYS_AT_ONCE))):
            for key in some:
                yield key

    def subscribe(
        self,
        stream: str | None = None,
        *,
        from_beginning: bool = True,
        on_error: Callable[[RecordError], object] | None = None,
    ) -> AsyncSubscription:
        """As `Client.subscribe`. Await the result, or enter it with `async with`."""
        subscribe = functools.partial(self._client.subscribe, stream, from_beginning=from_beginning)
        subscription = AsyncSubscription(subscribe, on_error)
        self._subscriptions.add(subscription)
        return subscription

    async def close(self) -> None:
        """Flush, and close the connections and subscriptions. Cancelling does not stop it."""
        await asyncio.shield(self._close())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _close(self) -> None:
        try:
            await asyncio.gather(*(each.close() for each in self._subscriptions))
        finally:
            self._asking.release()
            await self._sending.finish(self._client.close)
