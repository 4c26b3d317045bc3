"""Following the snapshot topic from asyncio.

The thread puts what it reads in a queue, and the event loop takes it from there. So no update is
lost if the task that waited for it is cancelled, as by a timeout.
"""

import asyncio
import functools
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from typing import Any, Self, TypeVar

from sketchpipe.app.client._checks import Moment, Text
from sketchpipe.app.client._shards import Update
from sketchpipe.app.client._subscription import POLL_S, Subscription
from sketchpipe.app.client._threads import Threads
from sketchpipe.operators import Sketch
from sketchpipe.schemas.errors import RecordError, SketchpipeError

_T = TypeVar("_T")


class AsyncSubscription:
    """A `Subscription` whose calls are awaited, from `AsyncClient.subscribe`."""

    def __init__(
        self,
        subscribe: Callable[..., Subscription],
        on_error: Callable[[RecordError], object] | None,
    ) -> None:
        self._updates: deque[Update] = deque()
        self._errors: deque[RecordError] = deque()
        self._on_error = on_error
        self._subscribe = functools.partial(subscribe, on_error=on_error and self._errors.append)
        self._subscription: Subscription | None = None
        self._thread = Threads(1)
        self._closed = False

    @property
    def unreadable(self) -> int:
        """How many records were reported and passed over."""
        return self._subscription.unreadable if self._subscription else 0

    async def poll(self, timeout: float | None = None) -> Update | None:
        """The next update, or None after `timeout` seconds without one."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            update = await self._next(max(0, min(POLL_S, deadline - time.monotonic())))
            if update or time.monotonic() >= deadline:
                return update

    async def __aiter__(self) -> AsyncIterator[Update]:
        """Updates as they come, until the subscription is closed."""
        while not self._closed:
            if update := await self._next(POLL_S):
                yield update

    async def drain(self) -> AsyncIterator[Update]:
        """The updates from here to the end that the topic has now."""
        updates = await self._run(Subscription.drain)
        more = True
        while more:
            more = await self._run(lambda _: self._take(updates))
            while self._updates:
                yield self._updates.popleft()

    async def catch_up(self) -> int:
        """Read to the end that the topic has now, and return how many updates that brought."""
        count = 0
        async for _ in self.drain():
            count += 1
        return count

    async def keys(self, stream: str) -> list[str]:
        """The stream's keys as read so far, sorted."""
        return await self._run(lambda subscription: subscription.keys(stream))

    async def sketch(
        self,
        stream: str,
        key: Text | None = None,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Sketch | None:
        """A new sketch that merges the key's shards as read so far. None if it has none."""
        return await self._run(lambda opened: opened.sketch(stream, key, since=since, until=until))

    async def close(self) -> None:
        """`keys` and `sketch` still answer afterwards."""
        self._closed = True
        await asyncio.shield(self._thread.finish(self._disconnect))

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        await self._run(lambda _: None)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _next(self, timeout_s: float) -> Update | None:
        def read(subscription: Subscription) -> None:
            if not self._updates and (update := subscription.poll(timeout_s)):
                self._updates.append(update)

        await self._run(read)
        return self._updates.popleft() if self._updates else None

    async def _run(self, call: Callable[[Subscription], _T]) -> _T:
        result = await self._thread.run(lambda: call(self._connected()))
        while self._on_error and self._errors:
            self._on_error(self._errors.popleft())
        return result

    # The rest run on the thread.

    def _connected(self) -> Subscription:
        if self._subscription is None:
            if self._closed:
                raise SketchpipeError("the subscription is closed")
            self._subscription = self._subscribe()
        return self._subscription

    def _take(self, updates: Iterator[Update]) -> bool:
        if self._closed:
            raise SketchpipeError("the subscription is closed")
        if update := next(updates, None):
            self._updates.append(update)
        return update is not None

    def _disconnect(self) -> None:
        self._updates.clear()
        if self._subscription is not None:
            self._subscription.close()
