"""What watches the stack during a run: its lag, its snapshots and its answers.

Each probe has a thread and clients of its own. The stack may not answer for a while, as in a
rebalance, so a failed step is counted and tried again.
"""

import contextlib
import itertools
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, Self

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._tools.load.measures import Allowance, Timings
from sketchpipe.app.client import Client
from sketchpipe.operators import loads
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import NotFoundError, SketchpipeError
from sketchpipe.schemas.snapshots import ShardName, Snapshot

_MARKS_MAX = 10_000


def stream_state(client: Client, stream: str) -> dict[str, Any]:
    served = {entry["name"]: entry for entry in client.streams()}
    if stream not in served:
        raise NotFoundError(f"no stream {quoted(stream)}: {suggestion(stream, served)}")
    return served[stream]


def checkpointed(state: dict[str, Any]) -> dict[int, int]:
    """The offset that each partition has been counted up to."""
    return {entry["partition"]: entry["offset"] or 0 for entry in state["partitions"]}


class _Probe:
    def __init__(self, pause_s: float) -> None:
        self.failures = 0
        self.last_failure = ""
        self._pause_s = pause_s
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.wait(self._pause_s):
            try:
                self._step()
            except (SketchpipeError, ValueError) as error:
                self.failures += 1
                self.last_failure = str(error)

    def _step(self) -> None:
        raise NotImplementedError


class LagProbe(_Probe):
    """Lag is from the checkpoints to the end of the topic, whoever produced the records."""

    def __init__(self, config: Config, state: dict[str, Any], allowance: Allowance) -> None:
        super().__init__(0.25)
        self.latest = self.largest = 0
        self._client, self._cluster = Client(config), Cluster(config)
        self._stream, self._topic = state["name"], state["topic"]
        self._start = sum(checkpointed(state).values())
        self._allowance = allowance

    def _step(self) -> None:
        offsets = checkpointed(stream_state(self._client, self._stream))
        self._allowance.observe(time.monotonic(), max(0, sum(offsets.values()) - self._start))
        ends = sum(self._cluster.offsets(self._topic, number)[1] for number in offsets)
        self.latest = max(0, ends - sum(offsets.values()))
        self.largest = max(self.largest, self.latest)


class QueryProbe(_Probe):
    def __init__(self, config: Config, stream: str, keys: Sequence[str]) -> None:
        super().__init__(0.1)
        self.timings = Timings()
        self._client, self._stream, self._keys = Client(config), stream, itertools.cycle(keys)

    def _step(self) -> None:
        started = time.monotonic()
        # A key is unknown until its first checkpoint. That quick error is not timed.
        with contextlib.suppress(NotFoundError):
            self._client.summary(self._stream, next(self._keys))
            self.timings.add(time.monotonic() - started)


class SnapshotProbe(_Probe):
    """Times a key's nth row or item from its sending to the first snapshot that counts n."""

    def __init__(self, config: Config, stream: str, keys: Sequence[str]) -> None:
        super().__init__(0)
        self.timings = Timings()
        self.counts = dict.fromkeys(keys, 0)
        self._stream = stream
        self._shards: dict[str, dict[ShardName, tuple[int, int]]] = {key: {} for key in keys}
        self._marks: dict[str, deque[tuple[int, float]]] = {key: deque() for key in keys}
        self._marked = dict.fromkeys(keys, 0)
        topic = config.topic("snapshots")
        self._reader = TopicReader(config, Cluster(config), topic, from_beginning=False)

    def mark(self, key: str, count: int, now_s: float) -> None:
        """Say that the key's total is about to reach `count`."""
        if count > self._marked[key] and len(self._marks[key]) < _MARKS_MAX:
            self._marked[key] = count
            self._marks[key].append((count, now_s))

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._reader.close()

    def _step(self) -> None:
        message = self._reader.poll(0.1)
        if message is None or (value := message.value()) is None:
            return
        shard = ShardName.from_bytes(message.key() or b"")
        if shard.stream != self._stream or shard.key not in self._shards:
            return
        snapshot, held = Snapshot.from_bytes(value), self._shards[shard.key]
        if snapshot.version <= held.get(shard, (-1, 0))[0]:
            return
        held[shard] = snapshot.version, loads(snapshot.sketch).count
        total, marks = sum(count for _, count in held.values()), self._marks[shard.key]
        while marks and marks[0][0] <= total:
            self.timings.add(time.monotonic() - marks.popleft()[1])
        self.counts[shard.key] = total
