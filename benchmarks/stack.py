"""Filling topics on a local Apache Kafka, and timing workers as they drain them."""

import contextlib
import json
import re
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple
from urllib.request import ProxyHandler, build_opener

import psutil
from confluent_kafka import Producer

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.local import WorkerProcess
from sketchpipe.schemas.config import parse_config

PARTITIONS = 4
_PATIENCE_S = 240


class Topic(NamedTuple):
    name: str
    messages: int
    values: int
    """Rows or items."""
    nbytes: int
    settings: dict[str, Any]


class Drained(NamedTuple):
    seconds: float
    rate: float
    peak_rss: int


class Stack:
    def __init__(self, brokers: str, redis_url: str, folder: Path) -> None:
        self.addresses = {"brokers": brokers, "redis_url": redis_url}
        self.folder = folder
        self._producer = Producer(
            {
                "bootstrap.servers": brokers,
                "linger.ms": 50,
                "enable.idempotence": True,
                "log_level": 3,
            }
        )

    def fill(
        self, pool: Sequence[bytes], messages: int, keys: int, each: int = 1, **settings: Any
    ) -> Topic:
        """A new topic of `messages` from the pool, of `each` values, with keys taking turns."""
        name = uuid.uuid4().hex
        cluster = Cluster(parse_config(self.addresses))
        cluster.ensure([TopicSpec(name, PARTITIONS, {})])
        self.send(name, pool, messages, keys)
        if (held := sum(cluster.offsets(name, n)[1] for n in range(PARTITIONS))) != messages:
            raise AssertionError(f"Kafka took {held} of {messages} messages")
        nbytes = sum(map(len, pool)) * messages // len(pool)
        return Topic(name, messages, messages * each, nbytes, settings)

    def send(self, topic: str, pool: Sequence[bytes], messages: int, keys: int) -> None:
        names = cycle([(b"key-%d" % key, key % PARTITIONS) for key in range(keys)])
        produce = self._producer.produce
        for value, (key, partition) in islice(zip(cycle(pool), names, strict=False), messages):
            while True:
                try:
                    produce(topic, value, key, partition)
                    break
                except BufferError:
                    self._producer.poll(0.02)
        if self._producer.flush(_PATIENCE_S):
            raise TimeoutError("Kafka did not take the records")

    def peer(self, name: str, topic: Topic) -> Callable[[], float]:
        program = [sys.executable, "-m", "benchmarks.peers.consumers", name]
        command = [*program, self.addresses["brokers"], topic.name, str(topic.messages)]
        return lambda: float(subprocess.check_output(command, timeout=180).split()[-1])

    def ours(self, topic: Topic, workers: int = 1) -> Callable[[], float]:
        def measure() -> float:
            with self.pipeline(topic, workers) as run:
                return run.drain().rate

        return measure

    @contextlib.contextmanager
    def pipeline(self, topic: Topic, workers: int = 1, **top: str) -> Iterator["Run"]:
        """Workers with a name of their own and default settings, reading from the start."""
        settings = {"name": uuid.uuid4().hex, **self.addresses, **top}
        stream = {"topic": topic.name, **topic.settings}
        lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
        lines += [f"streams.s.{name} = {json.dumps(value)}" for name, value in stream.items()]
        path = self.folder / f"{settings['name']}.toml"
        path.write_text("\n".join(lines))
        store = RedisStore(parse_config(settings))
        with contextlib.ExitStack() as exits, store.connection.use() as client:
            logs = [path.with_suffix(f".{number}.log") for number in range(workers)]
            processes = [exits.enter_context(WorkerProcess(path, {}, log)) for log in logs]
            yield Run(topic, processes, store)
            for process in processes:
                process.kill()
            client.flushall()


class Run:
    def __init__(self, topic: Topic, workers: list[WorkerProcess], store: RedisStore) -> None:
        self._topic, self._workers, self._store = topic, workers, store
        self._opener = build_opener(ProxyHandler({}))
        self._redis_bytes_before = 0
        self._redis_bytes_before = self.redis_bytes_written()

    def get(self, path: str) -> bytes:
        with self._opener.open(self._workers[0].url + path, timeout=60) as response:
            return response.read()

    def metric(self, name: str) -> float:
        lines = self.get("/metrics").decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def redis_bytes_written(self) -> int:
        with self._store.connection.use() as client:
            return client.info("stats")["total_net_input_bytes"] - self._redis_bytes_before

    def redis_memory(self) -> int:
        with self._store.connection.use() as client:
            return client.info("memory")["used_memory"]

    def checkpointed(self) -> int:
        heads = [self._store.head(PartitionId("s", number)) for number in range(PARTITIONS)]
        return sum(head.count for head in heads if head)

    def drain(self, meanwhile: Callable[[int], object] = lambda done: None) -> Drained:
        """Timed from the last assignment of partitions to the checkpoint of the last record."""
        deadline, trace, peak_rss = time.monotonic() + _PATIENCE_S, [(0.0, 0)], 0
        process = psutil.Process(self._workers[0].pid)
        while trace[-1][1] < self._topic.values:
            if time.monotonic() > deadline or not all(w.running for w in self._workers):
                raise self._workers[0].failure("did not drain the topic")
            time.sleep(0.04)
            trace.append((time.time(), self.checkpointed()))
            peak_rss = max(peak_rss, process.memory_info().rss)
            meanwhile(trace[-1][1])
        if trace[-1][1] != self._topic.values:
            raise AssertionError(f"counted {trace[-1][1]} of {self._topic.values}")
        logs = "".join(worker.log_text() for worker in self._workers)
        started = datetime.fromisoformat(max(re.findall(r"(\S+) INFO assigned", logs))).timestamp()
        before = max(done for at, done in trace if at <= started + 0.1)
        seconds = trace[-1][0] - started
        return Drained(seconds, (self._topic.values - before) / seconds, peak_rss)
