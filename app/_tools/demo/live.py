"""A dozen desks that scan digits and read Python's help. From time to time, one of them drifts."""

import contextlib
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.demo.datasets import CONFIG, DATA, Data, whole
from sketchpipe.app.client import Client
from sketchpipe.schemas.errors import UnavailableError

_DRIFTING_KEY = "desk-07"
DRIFT = f"{_DRIFTING_KEY} began to get more fours, and more words about formatting"

_STREAMS = ("handwriting", "reading")
_ROWS_PER_S = {
    f"desk-{number:02}": rate
    for number, rate in enumerate((48, 12, 30, 8, 60, 18, 24, 10, 38, 14, 6, 20), 1)
}
_WORDS_PER_ROW = 3
_SHORTEST_WORD = 5  # Shorter ones are much the same in every topic.
_NEW_TOPIC, _NEW_WORDS = "formatstrings", 8
_WINDOW_S = 5  # As in live.toml.
# The drift must begin after the monitor's first baseline, or it is learned as part of a cycle.
_HISTORY_S = 150
# The drift begins just before the demo, so that it is caught at once. It ends and comes back, so
# that alerts also resolve, and a late visitor has something to see.
_HEAD_START_S, _DRIFT_S, _CYCLE_S = 15, 90, 300
_DRIFTING_SHARE = 0.4
_SWELL, _SWELL_S = 0.25, 120


@contextlib.contextmanager
def config_file() -> Iterator[Path]:
    """The demo's settings, with the streams that `Feed` fills."""
    with tempfile.TemporaryDirectory(prefix="sketchpipe-") as folder:
        path = Path(folder, "demo.toml")
        path.write_text(f"{CONFIG.read_text()}\n{(DATA / 'live.toml').read_text()}")
        yield path


class Feed:
    """Every key draws from the same data, at a rate of its own that rises and falls."""

    def __init__(self, client: Client, digits: Data, words: Data) -> None:
        self._client = client
        self._random = np.random.default_rng(0)
        self._start_s = time.time() // _WINDOW_S * _WINDOW_S
        self._sent_until_s = self._start_s - _HISTORY_S
        long = {
            name: text[np.strings.str_len(text) >= _SHORTEST_WORD] for name, text in words.items()
        }
        self._rows = whole(digits), digits["4"]
        commonest = [word for word, _ in Counter(long[_NEW_TOPIC].tolist()).most_common(_NEW_WORDS)]
        self._words = whole(long), np.array(commonest)

    def catch_up(self) -> None:
        """Send what is due. At first that is a few minutes, so every key has a baseline at once."""
        now_s = time.time()
        while (at_s := self._sent_until_s) < now_s:
            self._sent_until_s = min(now_s, (at_s // _WINDOW_S + 1) * _WINDOW_S)
            self._send(at_s, self._sent_until_s - at_s)
        self._client.flush()

    def seconds(self, duration_s: float) -> Iterator[None]:
        """Send each second's data, yielding before each."""
        deadline = time.monotonic() + duration_s
        while time.monotonic() < deadline:
            yield
            # After the machine has slept, the time between is left out.
            self._sent_until_s = max(self._sent_until_s, time.time() - _HISTORY_S)
            self.catch_up()
            time.sleep(1)

    def _send(self, at_s: float, span_s: float) -> None:
        drift_s = at_s - self._start_s + _HEAD_START_S
        drifting = drift_s >= 0 and drift_s % _CYCLE_S < _DRIFT_S
        swell = 1 + _SWELL * math.sin(2 * math.pi * at_s / _SWELL_S)
        for key, rate in _ROWS_PER_S.items():
            if not (count := self._random.poisson(rate * swell * span_s)):
                continue
            share = _DRIFTING_SHARE if drifting and key == _DRIFTING_KEY else 0
            rows = self._mix(*self._rows, count, share)
            words = self._mix(*self._words, _WORDS_PER_ROW * count, share)
            self._client.send_rows("handwriting", rows, key, timestamp=at_s, wait=False)
            self._client.send_items("reading", words, key, timestamp=at_s, wait=False)

    def _mix(self, usual: NDArray[Any], new: NDArray[Any], n: int, share: float) -> NDArray[Any]:
        new_count = self._random.binomial(n, share)
        parts = self._random.choice(usual, n - new_count), self._random.choice(new, new_count)
        return self._random.permutation(np.concatenate(parts))


class Alerts:
    """Tells of each alert as it fires and as it resolves."""

    def __init__(self, client: Client, say: Callable[[str], None]) -> None:
        self._client, self._say = client, say
        self._firing: dict[str, set[str]] = {stream: set() for stream in _STREAMS}

    def tell(self) -> None:
        for stream, before in self._firing.items():
            try:
                keys = self._client.changes(stream)["keys"]
            except UnavailableError:
                continue  # A busy machine is no reason to end the demo.
            now = {entry["key"]: entry["moved"] for entry in keys if entry["drifted"]}
            for key in sorted(now.keys() - before):
                self._say(f"Alert: {key} of {stream} has drifted, in {' and '.join(now[key])}")
            for key in sorted(before - now.keys()):
                self._say(f"Resolved: {key} of {stream}")
            self._firing[stream] = set(now)
