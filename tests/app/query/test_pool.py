"""Queries share their work, end with their callers, and keep to a deadline and a share."""

import asyncio
import threading
import time

import pytest

from sketchpipe.app._http.server import HttpServer
from sketchpipe.app._query.allowance import Throttle
from sketchpipe.app._query.pool import QueryPool
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import Query


class Endless:
    """A service whose answers take until they are released."""

    def __init__(self, seconds=60):
        self.config = parse_config({"limits": {"query_seconds": seconds}})
        self.released, self.started, self.ended = threading.Event(), [], []
        self.pool = QueryPool(self, None, lambda *_: None)

    def answer(self, query, body, pause):
        self.started.append(query.stream)
        try:
            while not self.released.wait(0.005):
                pause()
        finally:
            self.ended.append(query.stream)
        return {"stream": query.stream}

    def ask(self, stream, **fields):
        return asyncio.ensure_future(self.pool.answer(Query(stream=stream, **fields), "http"))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def test_equal_queries_share_a_run_which_ends_with_its_last_caller():
    async def play(service):
        one, two, other = service.ask("a"), service.ask("a", correlation_id="2"), service.ask("b")
        await until(lambda: len(service.started) == 2)
        one.cancel()
        other.cancel()
        await until(lambda: service.ended)
        assert service.ended == ["b"]
        service.released.set()
        assert await two == await service.ask("a") == {"stream": "a"}
        assert sorted(service.started) == ["a", "a", "b"]

    asyncio.run(play(Endless()))


def test_a_query_past_its_deadline_is_told_how_to_narrow_it():
    async def play(service):
        await service.ask("a")

    with pytest.raises(QueryError, match=r"limits.query_seconds \(0.05 s\): narrow it"):
        asyncio.run(play(Endless(0.05)))


def test_queries_wait_only_while_the_worker_is_behind_and_their_savings_are_spent(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    assert Throttle(lambda: False).charge(5) == 0
    behind = Throttle(lambda: True)
    assert [behind.charge(0.25), behind.charge(0.1)] == pytest.approx([0, 1])


def test_a_query_ends_when_its_http_caller_hangs_up():
    async def play(service):
        server = HttpServer(parse_config({"http": "127.0.0.1:0"}))
        server.route(service.pool, None, None)
        await server.start()
        _, writer = await asyncio.open_connection("127.0.0.1", server.url.rpartition(":")[2])
        writer.write(b"GET /v1/streams/rows/summary HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await until(lambda: service.started)
        writer.close()
        await until(lambda: service.ended)
        await server.stop()

    asyncio.run(play(Endless()))
