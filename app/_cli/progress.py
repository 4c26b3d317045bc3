"""Progress on standard error: a live line on a terminal, an occasional plain one elsewhere."""

import sys
import time
from collections.abc import Callable
from typing import Self

import click

from sketchpipe.app._tools.terminal import notice

_LIVE_EVERY_S = 0.25
_PLAIN_EVERY_S = 10.0


class Progress:
    """Work that ends quickly shows nothing."""

    def __init__(self, verb: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._verb = verb
        self._clock = clock
        self._live = sys.stderr.isatty()
        self._started = self._shown_at = clock()
        self._width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._clear()

    def update(self, count: int, unit: str, fraction: float | None = None) -> None:
        now = self._clock()
        if now - self._shown_at < (_LIVE_EVERY_S if self._live else _PLAIN_EVERY_S):
            return
        self._shown_at = now
        line = f"{self._verb} {count:,} {unit}, {count / (now - self._started):,.0f} a second"
        if fraction is not None:
            line += f", {int(100 * fraction)}% of the file"
        if self._live:
            click.echo("\r" + line.ljust(self._width), err=True, nl=False)
            self._width = len(line)
        else:
            notice(line)

    def notice(self, message: str) -> None:
        self._clear()
        notice(message)

    def _clear(self) -> None:
        if self._width:
            click.echo(f"\r{' ' * self._width}\r", err=True, nl=False)
            self._width = 0
