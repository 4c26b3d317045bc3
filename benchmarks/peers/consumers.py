"""Other ways to consume a topic. Each prints its messages a second and exits.

Usage: python -m benchmarks.peers.consumers PEER BROKERS TOPIC MESSAGES
The clock starts at the first message, and none writes checkpoints to Redis or snapshots.
"""

import asyncio
import os
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from benchmarks.peers.textbook import FastFD
from sketchpipe.operators import create

_SECONDS = 4.0


class _Meter:
    def __init__(self, messages: int) -> None:
        self._messages = messages
        self._seen = self._next_look = 0
        self._started = 0.0

    def add(self, count: int = 1) -> None:
        self._seen += count
        if self._seen < self._next_look:
            return
        if not self._started:
            self._started, self._first = time.perf_counter(), self._seen
        self._next_look = min(self._seen + 1000, self._messages)
        elapsed = time.perf_counter() - self._started
        if elapsed > _SECONDS or self._seen >= self._messages:
            print((self._seen - self._first) / elapsed, flush=True)
            os._exit(0)


def bare_loop(brokers: str, topic: str, meter: _Meter) -> None:
    """Only groups values by key: no decoding, no sketch."""
    from confluent_kafka import Consumer

    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": uuid.uuid4().hex,
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "fetch.queue.backoff.ms": 1,
            "queued.min.messages": 500_000,
        }
    )
    consumer.subscribe([topic])
    while True:
        groups = defaultdict(list)
        messages = consumer.consume(2000, 1.0)
        for message in messages:
            groups[message.key()].append(message.value())
        if messages:
            meter.add(len(messages))


def quix(brokers: str, topic: str, meter: _Meter) -> None:
    """Only a count per key in state, and no changelog. A sketch in state would be slower."""
    from quixstreams import Application

    app = Application(
        brokers,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        use_changelog_topics=False,
        state_dir=tempfile.mkdtemp(),
        loglevel="ERROR",
        consumer_extra_config={"fetch.queue.backoff.ms": 1},
    )

    def count(item: str, state: Any) -> None:
        state.set("count", state.get("count", 0) + 1)
        meter.add()

    app.dataframe(app.topic(topic, value_deserializer="json")).update(count, stateful=True)
    app.run()


def faust_items(brokers: str, topic: str, meter: _Meter) -> None:
    """Our own sketch, fed in blocks, since updating it item by item would be slower still."""
    decode = msgspec.json.Decoder(str).decode
    keys: Any = defaultdict(lambda: (create("space-saving"), []))

    def handle(key: bytes, value: bytes) -> None:
        sketch, waiting = keys[key]
        waiting.append(decode(value))
        if len(waiting) == 4096:
            sketch.update(waiting)
            waiting.clear()

    _faust(brokers, topic, meter, handle)


def faust_float32(brokers: str, topic: str, meter: _Meter) -> None:
    keys: Any = defaultdict(lambda: FastFD(32, 128))
    _faust(brokers, topic, meter, lambda key, value: keys[key].append(np.frombuffer(value, "<f4")))


def faust_json(brokers: str, topic: str, meter: _Meter) -> None:
    decode = msgspec.json.Decoder(list[float]).decode
    keys: Any = defaultdict(lambda: FastFD(32, 128))
    _faust(brokers, topic, meter, lambda key, value: keys[key].append(decode(value)))


def _faust(brokers: str, topic: str, meter: _Meter, handle: Callable[[bytes, bytes], None]) -> None:
    import faust

    async def run() -> None:
        app = faust.App(
            uuid.uuid4().hex,
            broker=f"kafka://{brokers}",
            datadir=tempfile.mkdtemp(),
            key_serializer="raw",
            value_serializer="raw",
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_buffer_maxsize=16_384,  # From 4,096 to a million made no difference.
            broker_max_poll_records=100,
            broker_check_crcs=False,
            cython_optimizations=True,
        )

        @app.agent(app.topic(topic, acks=False))
        async def agent(stream: Any) -> None:
            async for key, value in stream.items():
                handle(key, value)
                meter.add()

        await app.start()
        await asyncio.sleep(120)

    asyncio.run(run())


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2], sys.argv[3], _Meter(int(sys.argv[4])))
