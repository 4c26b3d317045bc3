"""The asyncio client, against a real cluster with no worker."""

import asyncio
import inspect
import json
import threading
import uuid

import pytest
from confluent_kafka import Producer

from sketchpipe.app.client import (
    AsyncClient,
    AsyncSubscription,
    Client,
    SketchpipeError,
    Subscription,
)
from sketchpipe.operators import create
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.waiting import until


@pytest.mark.parametrize(
    ("blocking", "awaited"), [(Client, AsyncClient), (Subscription, AsyncSubscription)]
)
def test_every_call_has_its_twin_with_the_same_arguments(blocking, awaited):
    for name, method in inspect.getmembers(blocking, inspect.isfunction):
        if not name.startswith("_") and name != "site":
            twin = getattr(awaited, name)
            assert inspect.signature(twin).parameters == inspect.signature(method).parameters


def test_questions_run_together_while_the_loop_serves_them():
    """The server is on the same loop, and answers only once all three have asked."""

    async def main():
        all_asked = asyncio.Barrier(3)

        async def answer(reader, writer):
            request = await reader.readuntil(b"\r\n\r\n")
            await all_asked.wait()
            body = json.dumps({"count": int(request.split(b"key=")[1][:1])}).encode()
            writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + body)
            writer.close()

        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with AsyncClient(parse_config({}), url=url) as client:
                return await asyncio.gather(*(client.summary("rows", key) for key in range(3)))

    assert asyncio.run(main()) == [{"count": 0}, {"count": 1}, {"count": 2}]
    until(lambda: all("sketchpipe-client" not in t.name for t in threading.enumerate()), "an end")


def settings(kafka):
    return parse_config({"name": f"test-{uuid.uuid4().hex[:10]}", "brokers": kafka.address})


def test_a_send_leaves_the_loop_free_and_once_begun_outlives_its_cancellation(kafka):
    begun, go_on = threading.Event(), threading.Event()

    def items():
        begun.set()
        assert go_on.wait(30)
        yield from "abc"

    async def main():
        async with AsyncClient(settings(kafka)) as client:
            sending = asyncio.create_task(client.send_items("items", items(), wait=False))
            await asyncio.to_thread(begun.wait)
            sending.cancel()
            go_on.set()
        return sending.cancelled(), client.delivered

    assert asyncio.run(main()) == (True, 3)


def test_a_cancelled_poll_loses_no_update_and_closing_ends_an_iteration(kafka):
    config, heard = settings(kafka), []
    producer, shard = Producer({"bootstrap.servers": kafka.address}), ShardName("items", "k", 0)
    fields = {"offset": 1, "time_ms": 1, "sketch": create("space-saving", size=8).to_bytes()}

    def emit(value):
        producer.produce(config.topic("snapshots"), value, shard.to_bytes(), partition=0)
        assert producer.flush(30) == 0

    def on_error(error):
        heard.append(threading.current_thread())

    async def main():
        async with AsyncClient(config) as client:
            subscription = await client.subscribe("items", on_error=on_error)
            emit(b"junk")
            for version in range(1, 6):
                waiting = asyncio.create_task(subscription.poll())
                await asyncio.sleep(0)
                emit(Snapshot(**shard._asdict(), **fields, version=version).to_bytes())
                waiting.cancel()
                assert (await subscription.poll(30)).version == version
            assert await subscription.poll(0) is None
            async with client.subscribe() as second:
                assert await second.catch_up() == 5
            following = asyncio.create_task(anext(aiter(subscription), "ended"))
            await asyncio.sleep(0)
        assert await following == "ended"
        assert (await subscription.keys("items"), subscription.unreadable) == (["k"], 1)
        with pytest.raises(SketchpipeError, match="closed"):
            await subscription.poll(0)

    asyncio.run(main())
    assert heard == [threading.main_thread()]
