"""Following the snapshot topic."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Self

from confluent_kafka import Message

from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app.client import _forks
from sketchpipe.app.client._checks import Moment, Text, key_text, moment_text
from sketchpipe.app.client._shards import Shards, Update
from sketchpipe.operators import Sketch
from sketchpipe.schemas._answers import TimeRange
from sketchpipe.schemas.errors import RecordError, SketchpipeError

_log = logging.getLogger("sketchpipe.client")
# Ctrl-C is only noticed between polls.
POLL_S = 0.2


class Subscription:
    """Live sketches, from `Client.subscribe`. They advance only while updates are being read."""

    def __init__(
        self,
        reader: TopicReader,
        stream: str | None,
        on_error: Callable[[RecordError], object] | None,
    ) -> None:
        self.unreadable = 0
        """How many records were reported and passed over."""
        self._reader: TopicReader | None = reader
        self._shards = Shards(stream)
        self._on_error = on_error or (lambda error: _log.warning("%s", error))
        _forks.watch(self)

    def poll(self, timeout: float | None = None) -> Update | None:
        """The next update, or None after `timeout` seconds without one."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            message = self._open().poll(max(0, min(POLL_S, deadline - time.monotonic())))
            if message is not None and (update := self._apply(message)):
                return update
            if time.monotonic() >= deadline:
                return None

    def __iter__(self) -> Iterator[Update]:
        """Updates as they come, until the subscription is closed."""
        while self._reader is not None:
            if update := self.poll(POLL_S):
                yield update

    def drain(self) -> Iterator[Update]:
        """The updates from here to the end that the topic has now."""
        for message in self._open().drain():
            if update := self._apply(message):
                yield update

    def catch_up(self) -> int:
        """Read to the end that the topic has now, and return how many updates that brought."""
        return sum(1 for _ in self.drain())

    def keys(self, stream: str) -> list[str]:
        """The stream's keys as read so far, sorted."""
        return self._shards.keys(stream)

    def sketch(
        self,
        stream: str,
        key: Text | None = None,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Sketch | None:
        """A new sketch that merges the key's shards as read so far. None if it has none."""
        span = TimeRange.parse(moment_text(since), moment_text(until), time.time())
        return self._shards.sketch(stream, "default" if key is None else key_text(key), span)

    def close(self) -> None:
        """`keys` and `sketch` still answer afterwards."""
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _after_fork(self) -> None:
        _forks.abandon(self._reader)
        self._reader = None

    def _open(self) -> TopicReader:
        if self._reader is None:
            raise SketchpipeError("the subscription is closed")
        return self._reader

    def _apply(self, message: Message) -> Update | None:
        header = dict(message.headers() or ()).get("version")
        version = header if isinstance(header, bytes) else None
        try:
            return self._shards.apply(message.key(), message.value(), version)
        except RecordError as error:
            self.unreadable += 1
            where = f"offset {message.offset()} of {message.topic()}[{message.partition()}]"
            self._on_error(RecordError(f"skipped the snapshot at {where}: {error}"))
            return None
