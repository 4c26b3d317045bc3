"""The demo's data, drawn in a mix that moves on, so that the dashboard has drift to show."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sketchpipe.app._tools.demo.datasets import CONFIG, DATA, Data, whole
from sketchpipe.app.client import Client

_KEYS = ("desk-1", "desk-2", "desk-3")
_WINDOW_S = 10  # As in live.toml.
_HISTORY_S = 360
_PHASE_S = 80
_ROWS_PER_S = 40
_WORDS_PER_S = 100
_SHORTEST_WORD = 5  # Shorter ones are much the same in every topic.


@contextlib.contextmanager
def config_file() -> Iterator[Path]:
    """The demo's settings, with the streams that `Feed` fills."""
    with tempfile.TemporaryDirectory(prefix="sketchpipe-") as folder:
        path = Path(folder, "demo.toml")
        path.write_text(f"{CONFIG.read_text()}\n{(DATA / 'live.toml').read_text()}")
        yield path


class Feed:
    """In each phase, the commonest digit and the commonest help topic give way to the next."""

    def __init__(self, client: Client, digits: Data, words: Data) -> None:
        self._client = client
        self._random = np.random.default_rng(0)
        self._start_s = (time.time() - _HISTORY_S) // _WINDOW_S * _WINDOW_S
        long = [text[np.strings.str_len(text) >= _SHORTEST_WORD] for text in words.values()]
        topics = sorted(long, key=len)[-10:]
        self._rows, self._words = whole(digits), np.concatenate(topics)
        self._row_groups = [len(rows) for rows in digits.values()]
        self._word_groups = [len(text) for text in topics]

    def back_fill(self) -> None:
        """Send the last few minutes, so that there is a history at once."""
        now_s = time.time()
        for at_s in np.arange(self._start_s, now_s, _WINDOW_S).tolist():
            self._send(at_s, min(_WINDOW_S, now_s - at_s))
        self._client.flush()

    def run(self, duration_s: float, watch: Callable[[], None]) -> None:
        """Send each second's data. `watch` raises if there is no point in going on."""
        deadline = time.monotonic() + duration_s
        while time.monotonic() < deadline:
            watch()
            self._send(time.time(), 1)
            time.sleep(1)

    def _send(self, at_s: float, span_s: float) -> None:
        phase = (at_s - self._start_s) // _PHASE_S
        for key in _KEYS:
            rows = self._rows[self._draw(self._row_groups, phase, _ROWS_PER_S * span_s)]
            words = self._words[self._draw(self._word_groups, phase, _WORDS_PER_S * span_s)]
            self._client.send_rows("handwriting", rows, key, timestamp=at_s, wait=False)
            self._client.send_items("reading", words, key, timestamp=at_s, wait=False)

    def _draw(self, groups: list[int], phase: float, count: float) -> list[int]:
        """Positions in groups laid end to end, mostly in those near the phase's, on a circle."""
        angles = 2 * np.pi * (np.arange(len(groups)) - phase) / len(groups)
        odds = np.repeat(np.exp(2 * np.cos(angles)) / groups, groups)
        return list(self._random.choice(len(odds), max(1, round(count)), p=odds / odds.sum()))
