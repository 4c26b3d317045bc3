"""Stopping between batches of a file, for `produce` and `track`."""

import contextlib
import signal
from collections.abc import Iterable, Iterator

from sketchpipe.app._tools.files import Batch


class Signals:
    """Defers Ctrl-C and SIGTERM until the file is being read, so no batch is half sent."""

    def __init__(self) -> None:
        self.received = 0
        self._reading = False
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> "Signals":
        for number in (signal.SIGINT, signal.SIGTERM):
            self._exits.callback(signal.signal, number, signal.signal(number, self._handle))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def between(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        remaining = iter(batches)
        while True:
            try:
                self._reading = True
                if self.received:
                    raise KeyboardInterrupt
                batch = next(remaining, None)
            finally:
                self._reading = False
            if batch is None:
                return
            yield batch

    def _handle(self, number: int, _: object) -> None:
        self.received = number
        if self._reading:
            self._reading = False
            raise KeyboardInterrupt
