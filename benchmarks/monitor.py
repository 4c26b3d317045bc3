"""Whether the monitor finds the key that changed, and how often it is wrong."""

import contextlib
import json
import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from benchmarks import datasets
from benchmarks.report import Report
from sketchpipe.app._monitor.judging import Judging
from sketchpipe.app._monitor.ports import MonitorStore
from sketchpipe.app._monitor.ranking import most_changed
from sketchpipe.app._monitor.state import Position
from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._state import tails
from sketchpipe.app._state.stored import Stored
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.snapshots import ShardName

_DAY_MS = 86_400_000


class Trial:
    """The monitor's own judging, handed one closed window after another."""

    def __init__(self, store: MonitorStore, windows_a_day: int, **settings: Any) -> None:
        self.alerts: list[dict[str, Any]] = []
        self._window_ms, self._start_ms = _DAY_MS // windows_a_day, 20_000 * _DAY_MS
        table = {"window": self._window_ms / 1000, "monitor": {"baseline": "24h"}, **settings}
        self._stream = parse_config({"streams": {"s": table}}).streams["s"]
        self._writer = MonitorWriter("s", store, self._note, time.time)

    def judge(self, rows: dict[str, np.ndarray]) -> None:
        window = self._start_ms, self._start_ms + self._window_ms
        shards = {key: _shard(some) for key, some in rows.items() if len(some)}
        keys = list(shards)
        while keys:
            judging = Judging(self._stream, self._writer, window, 0)
            named = ((ShardName("s", key, 0, window[0]), shards[key]) for key in keys)
            last = judging.run(keys, named)
            self._writer.commit(self._writer.store.overview(), Position(), judging.update)
            keys = [] if last is None else keys[keys.index(last) + 1 :]
        self._writer.deliver()
        self._start_ms = window[1]

    def fired(self) -> list[str]:
        return [alert["key"] for alert in self.alerts if alert["state"] == "firing"]

    def first(self) -> str:
        return most_changed(self._writer.store, "", None, 1, lambda: None)[0]["key"]

    def _note(self, alerts: Sequence[bytes]) -> None:
        self.alerts += map(json.loads, alerts)


def _shard(rows: np.ndarray) -> Stored:
    tail = bytearray()
    tails.writer(rows)(tail, 0, len(rows))
    return Stored(b"", None, rows.shape[1], bytes(tail), len(rows), zlib_ng.adler32(tail))


class Found(NamedTuple):
    windows: float
    """From the start of the change to its alert; infinite if none came."""
    ranked_first: bool
    false_alerts: int
    key_windows: int


def new_topic(
    store: MonitorStore, usual: np.ndarray, new: np.ndarray, keys: int, windows: int, seed: int
) -> Found:
    """Keys get 10 to 1,000 rows in half an hour, three times as many by day as by night.

    After `windows`, the key of median volume gets 30% of its rows from `new`.
    """
    rng, trial = np.random.default_rng(seed), Trial(store, 48, center=True, size=32)
    volumes, odd, delay = np.geomspace(10, 1000, keys), keys // 2, math.inf
    for window in range(windows + 3):
        counts = rng.poisson(volumes * (1 + 0.5 * math.sin(2 * math.pi * window / 48)))
        rows = [usual[rng.integers(len(usual), size=count)] for count in counts]
        if window >= windows:
            moved = rng.random(counts[odd]) < 0.3
            rows[odd][moved] = new[rng.integers(len(new), size=moved.sum())]
        earlier = len(trial.fired())
        trial.judge({str(key): some for key, some in enumerate(rows)})
        if window >= windows and str(odd) in trial.fired()[earlier:]:
            delay = min(delay, window + 1 - windows)
    false_alerts = len(trial.fired()) - (delay < math.inf)
    return Found(delay, trial.first() == str(odd), false_alerts, keys * (windows + 3))


def two_topics(dim: int = 96) -> tuple[np.ndarray, np.ndarray]:
    """Rows like embeddings. The second topic lies half a standard deviation from the first."""
    usual, new = np.split(datasets.embeddings(24_000, dim), [20_000])
    direction = np.random.default_rng(1).normal(size=dim)
    offset = direction / np.linalg.norm(direction) * math.sqrt(usual.var(axis=0).sum()) / 2
    return usual, (new + offset).astype(np.float32)


def sensor_windows(keys: int, windows: int, a_day: int, seed: int) -> Iterator[dict[str, Any]]:
    """1 to 12 mixed columns, autocorrelated by 0.95, with a daily swing of up to 3 deviations."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(seed)

    def device(dim: int, count: int, swing: float) -> Iterator[np.ndarray]:
        mix, phases = rng.normal(size=(dim, dim)), rng.uniform(0, 2 * math.pi, dim)
        state = 0.95 * rng.normal(size=(1, dim))
        for window in range(windows):
            shocks = rng.normal(size=(count, dim)) * math.sqrt(1 - 0.95**2)
            noise, state = lfilter([1], [1, -0.95], shocks, axis=0, zi=state)
            days = (window + np.arange(count)[:, None] / count) / a_day
            yield 50 + (noise + swing * np.sin(2 * math.pi * days + phases)) @ mix

    dims, counts, swings = (1, 3, 6, 12), (30, 60, 300, 1000, 100), (1, 3, 0)
    devices = [device(dims[n % 4], counts[n % 5], swings[n % 3]) for n in range(keys)]
    return ({str(n): rows for n, rows in enumerate(each)} for each in zip(*devices, strict=True))


def false_alerts(
    store: MonitorStore, keys: int, days: int, a_day: int, seed: int = 0, **settings: Any
) -> float:
    """In 1,000 key-windows."""
    trial = Trial(store, a_day, **settings)
    for rows in sensor_windows(keys, days * a_day, a_day, seed):
        trial.judge(rows)
    return 1000 * len(trial.fired()) / (keys * days * a_day)


@contextlib.contextmanager
def _stores() -> Iterator[Callable[[], MonitorStore]]:
    with tempfile.TemporaryDirectory() as folder, RedisServer(Path(folder)) as server:
        connection = Connection(Config(redis_url=server.url))
        yield lambda: RedisMonitorStore(connection, "trial", str(time.time_ns()))


def _topic_pairs(files: Iterable[Path]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    from sklearn.datasets import load_digits, load_svmlight_file

    yield "generated embeddings", *two_topics()
    rows, labels = load_digits(return_X_y=True)
    yield "digits, with nines as the new topic", rows[labels != 9], rows[labels == 9]
    for path in (path for path in files if ".svm" in path.suffixes):
        sparse, labels = load_svmlight_file(str(path))
        rows, common = sparse.toarray().astype(np.float32), labels == np.median(labels)
        yield f"{path.name}, with its rarer label", rows[common], rows[~common]


def alerts(report: Report, files: Sequence[Path] = ()) -> None:
    with _stores() as new_store:
        for name, usual, new in _topic_pairs(files):
            report.section(f"Monitor: one of 200 keys gets 30% from a new topic; {name}")
            found = new_topic(new_store(), usual, new, 200, 60, seed=0)
            report.at_most("windows until its alert", found.windows, 3)
            report.at_least("ranked first", found.ranked_first, 1)
            rate = 1000 * found.false_alerts / found.key_windows
            report.at_most("false alerts in 1,000 key-windows", rate, 1)
        report.section("Monitor: false alerts in 1,000 key-windows of 60 sensors, for 3 days")
        for a_day in (24, 96):
            for name, settings in (
                ("centred", {"center": True, "size": 8}),
                ("standardized", {"standardize": True}),
            ):
                rate = false_alerts(new_store(), 60, 3, a_day, **settings)
                report.at_most(f"{name}, {a_day} windows a day", rate, 1)
