"""Starting workers and peers on the topics of a local Apache Kafka."""

import contextlib
import json
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import psutil
import redis

from benchmarks.cost import Cost, peak_rss
from benchmarks.kafka import Kafka, Topic
from benchmarks.run import Drained, Run
from sketchpipe.app._tools.local import RedisServer, WorkerProcess
from sketchpipe.app._tools.local.process import Process

OURS, BASELINE = "sketchpipe", "baseline"

_PEER_TIMEOUT_S = 900
_COUNTED = re.compile(r"^counted (\d+) (\S+) (\S+)$", re.MULTILINE)


class Peer(Protocol):
    """A program that ends each pass by printing `counted RECORDS CPU_SECONDS WALL_SECONDS`."""

    def command(
        self, brokers: str, topic: str, messages: int, group: str, tmp: Path
    ) -> Sequence[str]: ...


@dataclass
class Stack:
    kafka: Kafka
    folder: Path
    scale: float = 1
    baseline: Path | None = None
    """Holds the `sketchpipe` folder of another checkout."""

    @property
    def versions(self) -> tuple[str, ...]:
        return (OURS, BASELINE) if self.baseline else (OURS,)

    def scaled(self, number: int) -> int:
        return max(1, round(number * self.scale))

    def drains(
        self, topic: Topic, what: str = "", drain: Callable[[Run], Drained] = Run.drain, **how: int
    ) -> dict[str, Callable[[], Drained]]:
        """A contender for each version, named after it and `what`."""

        def contender(version: str) -> Callable[[], Drained]:
            def measure() -> Drained:
                with self.pipeline(topic, version, **how) as run:
                    return drain(run)

            return measure

        return {version + what: contender(version) for version in self.versions}

    @contextlib.contextmanager
    def pipeline(
        self, topic: Topic, version: str = OURS, workers: int = 1, **top: str
    ) -> Iterator[Run]:
        """Workers with default settings, reading from the start."""
        env = {"PYTHONPATH": str(self.baseline)} if version == BASELINE else {}
        with contextlib.ExitStack() as exits:
            name, folder = exits.enter_context(self._scratch())
            # A new Redis, so that no run pays for rewriting another's append-only file.
            server = RedisServer(folder / "redis").start()
            exits.callback(server.kill)
            settings = {"name": name, "brokers": self.kafka.brokers, "redis_url": server.url, **top}
            stream = {"topic": topic.name, **topic.settings}
            settings |= {f"streams.s.{setting}": value for setting, value in stream.items()}
            path = folder / "sketchpipe.toml"
            path.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
            processes = [WorkerProcess(path, env, folder / f"{n}.log") for n in range(workers)]
            for process in processes:
                exits.callback(process.start().kill)
            client = exits.enter_context(redis.Redis.from_url(server.url, socket_timeout=120))
            yield Run(name, topic, processes, self.kafka, client)

    def whole_job(self, peer: Peer, topic: Topic) -> Cost:
        (cost,) = self.passes(peer, topic)
        return cost

    def passes(self, peer: Peer, topic: Topic) -> list[Cost]:
        """Let a peer read the whole topic, as often as it does. Each count must be exact."""
        with self._scratch() as (name, folder):
            command = peer.command(self.kafka.brokers, topic.name, topic.messages, name, folder)
            output, memory = _run(command, folder)
        costs = []
        for counted, cpu_s, wall_s in _COUNTED.findall(output):
            if int(counted) != topic.values:
                raise AssertionError(f"the peer counted {counted} of {topic.values}")
            costs.append(Cost(topic.values, float(cpu_s), float(wall_s), memory))
        return costs

    def sprint(self, peer: str, topic: Topic) -> float:
        """Messages a second of one of `peers.consumers`, which run for a few seconds."""
        program = [sys.executable, "-m", "benchmarks.peers.consumers", peer]
        with self._scratch() as (_, folder):
            arguments = [self.kafka.brokers, topic.name, str(topic.messages)]
            output, _ = _run([*program, *arguments], folder)
        return float(output.split()[-1])

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[tuple[str, Path]]:
        """A name and a folder. The folder goes afterwards, and so do topics under the name."""
        name = uuid.uuid4().hex
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            try:
                yield name, Path(folder)
            finally:
                self.kafka.delete(name)


def _run(command: Sequence[str], folder: Path) -> tuple[str, int]:
    """A program's output and its peak memory."""
    peer, memory = Process("the peer", folder / "peer.log"), 0
    deadline = time.monotonic() + _PEER_TIMEOUT_S
    try:
        peer.spawn(command)
        while peer.running:
            if time.monotonic() > deadline:
                raise peer.failure("did not finish")
            with contextlib.suppress(psutil.NoSuchProcess):
                memory = max(memory, peak_rss(psutil.Process(peer.pid)))
            time.sleep(0.05)
    finally:
        code = peer.kill()
    if code:
        raise peer.failure(peer.ending())
    return peer.log_text(), memory
