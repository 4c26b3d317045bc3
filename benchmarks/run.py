"""Watching workers from outside, in ways that cost them little and suit every release."""

import json
import re
import time
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psutil
import redis

from benchmarks.cost import Cost, cpu_s, peak_rss
from benchmarks.kafka import Kafka, Topic
from benchmarks.topics import PARTITIONS
from sketchpipe.app._tools.local import WorkerProcess
from sketchpipe.operators import loads
from sketchpipe.schemas.snapshots import Snapshot

_START_S = 90
_TIMEOUT_S = 1800
_POLL_S = 0.04
# Longer than the interval of snapshots, and more than an idle worker sends in that time.
_REST_S, _RESTING_BYTES = 7, 100_000
_ASSIGNED = re.compile(r"(\S+) INFO assigned")


class RedisUse(NamedTuple):
    cpu_s: float
    memory: int
    received: int
    """Bytes that clients sent."""
    filed: int | None
    """Bytes written to the append-only file, finished rewrites included. Known on Linux."""


class Drained(NamedTuple):
    cost: Cost
    """To the last checkpoint."""
    wall_rate: float
    redis: RedisUse
    """At the end of the job."""
    memory: list[tuple[int, int]]
    """Values checkpointed and resident bytes, over the run."""
    snapshot_cost: Cost | None = None
    """To the last snapshot, if that was waited for."""


class Run:
    """A pipeline whose workers have just been started, on a Redis of its own."""

    def __init__(
        self, name: str, topic: Topic, workers: list[WorkerProcess], kafka: Kafka, db: redis.Redis
    ) -> None:
        self.name, self.topic, self.workers, self.redis = name, topic, workers, db
        self._kafka = kafka
        self._processes = [psutil.Process(worker.pid) for worker in workers]
        self._opener = build_opener(ProxyHandler({}))
        self._peak_rss = 0
        self._cpu_before_s, self._started = self._await_assignment()

    def _await_assignment(self) -> tuple[float, float]:
        deadline, before = time.monotonic() + _START_S, 0.0
        while True:
            spent = sum(map(cpu_s, self._processes))
            if any(_ASSIGNED.search(worker.log_text()) for worker in self.workers):
                # The reading from before the last look, so that no work goes uncounted.
                return before, time.time()
            before = spent
            self._pause(deadline, "was assigned no partitions", 0.01)

    def _pause(self, deadline: float, failure: str, seconds: float = _POLL_S) -> None:
        for worker in self.workers:
            if time.monotonic() > deadline or not worker.running:
                raise worker.failure(failure)
        time.sleep(seconds)

    def get(self, path: str) -> bytes:
        try:
            with self._opener.open(self.workers[0].url + path, timeout=120) as response:
                return response.read()
        except HTTPError as error:
            error.add_note(f"{path[:80]}: {error.read().decode()}")
            raise

    def summary(self, selection: str) -> dict[str, Any]:
        return json.loads(self.get(f"/v1/streams/s/summary?{selection}"))

    def metric(self, name: str) -> float:
        lines = self.get("/metrics").decode().splitlines()
        if not (values := [float(line.split()[-1]) for line in lines if line.startswith(name)]):
            raise LookupError(f"the worker has no metric {name}")
        return sum(values)

    def heads(self, field: str) -> list[int]:
        """The `count` or the `offset` of each partition's checkpoint."""
        pipeline = self.redis.pipeline(transaction=False)
        for number in range(PARTITIONS):
            pipeline.hget(f"{self.name}:{{s:{number}}}:head", "state")
        return [json.loads(state)[field] if state else 0 for state in pipeline.execute()]

    def cost(self) -> Cost:
        """So far."""
        spent = sum(map(cpu_s, self._processes)) - self._cpu_before_s
        self._peak_rss = max(self._peak_rss, *map(peak_rss, self._processes))
        return Cost(self.topic.values, spent, time.time() - self._started, self._peak_rss)

    def redis_use(self) -> RedisUse:
        """So far."""
        info = self.redis.info()
        server, filed = psutil.Process(info["process_id"]), None
        if psutil.LINUX and hasattr(server, "io_counters"):
            filed = server.io_counters().write_chars - info["total_net_output_bytes"]
        return RedisUse(cpu_s(server), info["used_memory"], info["total_net_input_bytes"], filed)

    def drain(self, meanwhile: Callable[[int], object] = lambda done: None) -> Drained:
        """Wait for the checkpoint of the last record. The count must be exact."""
        deadline, ends = time.monotonic() + _TIMEOUT_S, self._kafka.ends(self.topic.name)
        trace, memory = [(0.0, 0)], []
        while True:
            # In this order, so that the count and the cost are never older than the offsets.
            finished = self.heads("offset") == ends
            done, cost = sum(self.heads("count")), self.cost()
            trace.append((time.time(), done))
            memory.append((done, self._processes[0].memory_info().rss))
            if finished:
                break
            meanwhile(done)
            self._pause(deadline, "did not drain the topic")
        if done != self.topic.values:
            raise AssertionError(f"counted {done} of {self.topic.values}")
        return Drained(cost, self._wall_rate(trace), self.redis_use(), memory)

    def _wall_rate(self, trace: list[tuple[float, int]]) -> float:
        """From the last assignment, since a second worker may join late."""
        logs = "".join(worker.log_text() for worker in self.workers)
        started = datetime.fromisoformat(max(_ASSIGNED.findall(logs))).timestamp()
        before = max(done for at, done in trace[:-1] if at <= started + 0.1)
        return (self.topic.values - before) / (trace[-1][0] - started)

    def drain_to_snapshots(self) -> Drained:
        """Wait for the last snapshot too. The snapshots' counts must be exact."""
        drained = self.drain()
        deadline, ends = time.monotonic() + _TIMEOUT_S, self._kafka.ends(self.topic.name)
        reached = [0] * PARTITIONS
        with closing(self._kafka.follow(f"{self.name}.checkpoints")) as consumer:
            while reached != ends:
                self._pause(deadline, "did not send the last snapshots")
                for message in consumer.consume(1000, 0):
                    if not message.error():
                        _, number = json.loads(message.key())
                        reached[number] = json.loads(message.value())["offset"]
            drained = drained._replace(snapshot_cost=self.cost(), redis=self.redis_use())
        if (counted := self._count_in_snapshots()) != self.topic.values:
            raise AssertionError(f"the snapshots hold {counted} of {self.topic.values}")
        return drained

    def drain_to_rest(self) -> Drained:
        """Wait until the worker stores no more either. Its cost is then that of all the work."""
        drained = self.drain()
        deadline, before = time.monotonic() + _TIMEOUT_S, -_RESTING_BYTES
        while (use := self.redis_use()).received >= before + _RESTING_BYTES:
            before = use.received
            self._pause(deadline, "did not come to rest", _REST_S)
        if due := self.metric("sketchpipe_snapshots_due"):
            raise AssertionError(f"the worker rests with {due:g} snapshots due")
        return drained._replace(cost=self.cost(), redis=use)

    def _count_in_snapshots(self) -> int:
        newest: dict[bytes, Snapshot] = {}
        for message in self._kafka.read(f"{self.name}.snapshots"):
            snapshot = Snapshot.from_bytes(message.value())
            if snapshot.version >= newest.get(message.key(), snapshot).version:
                newest[message.key()] = snapshot
        return sum(loads(snapshot.sketch).count for snapshot in newest.values())
