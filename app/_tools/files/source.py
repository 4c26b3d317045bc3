"""The bytes of a file or of standard input, unpacked if they are gzip."""

import contextlib
import gzip
import io
import os
import select
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import PurePath
from typing import cast

from sketchpipe.app._tools.files.report import Report

CHUNK_BYTES = 2**20
_GATHER_S = 0.2


class _Pushback:
    """A stream that can be looked into without being consumed, even if it is a pipe."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self.stream = stream
        self.held = b""
        self.position = 0

    def peek(self, size: int) -> bytes:
        if len(self.held) < size:
            self.held += self.stream.read(size - len(self.held))
        return self.held[:size]

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self.held = self.held[size:]
        self.position += len(data)
        return data

    def read_ready(self) -> bytes:
        """What a pipe gives within a moment, so that a slow writer's lines are not held up."""
        data, self.held = bytearray(self.held), b""
        data += b"" if data else self.stream.read1(CHUNK_BYTES)
        deadline = time.monotonic() + _GATHER_S
        while 0 < len(data) < CHUNK_BYTES and self._is_ready(deadline):
            if not (more := self.stream.read1(CHUNK_BYTES)):
                break
            data += more
        self.position += len(data)
        return bytes(data)

    def _is_ready(self, deadline: float) -> bool:
        left_s = deadline - time.monotonic()
        try:
            return left_s > 0 and bool(select.select([self.stream], [], [], left_s)[0])
        except (OSError, ValueError):  # Windows cannot wait on a pipe.
            return False


class Source:
    def __init__(self, path: str, report: Report, exits: contextlib.ExitStack) -> None:
        self.path = path
        self.size: int | None = None
        """The stored size; None for a pipe."""
        self.share_read: float | None = None
        """Set by a format that reads `stream` itself."""
        self._report = report
        name = PurePath(path.lower().removesuffix(".gz"))
        self.suffix = name.suffix
        try:
            file = sys.stdin.buffer if path == "-" else exits.enter_context(open(path, "rb"))  # noqa: SIM115
            with contextlib.suppress(io.UnsupportedOperation):
                status = os.fstat(file.fileno())
                self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
            self._stored = self._plain = _Pushback(cast(io.BufferedIOBase, file))
            self.gzipped = self._stored.peek(2) == b"\x1f\x8b"
        except OSError as error:
            raise report.error(f"cannot be read: {error.strerror}") from None
        if self.gzipped:
            packed = cast(io.BufferedIOBase, self._stored)
            self._plain = _Pushback(gzip.GzipFile(fileobj=packed, mode="rb"))

    @property
    def seekable(self) -> bool:
        """Whether it is a plain file: not a pipe, not gzip and not standard input."""
        return self.size is not None and not self.gzipped and self.path != "-"

    @property
    def stream(self) -> io.BufferedIOBase:
        """A plain file itself, for a library that seeks in it."""
        return self._stored.stream

    @property
    def position(self) -> int:
        """How many of the stored bytes have been read."""
        return self._stored.position

    def peek(self, size: int) -> bytes:
        with self._reading():
            return self._plain.peek(size)

    def read(self, size: int) -> bytes:
        with self._reading():
            return self._plain.read(size)

    def read_at(self, place: int, size: int) -> bytes:
        """For a plain file that is not read in order; `position` counts the bytes taken."""
        with self._reading():
            self._stored.stream.seek(place)
            self._stored.position += size
            return self._stored.stream.read(size)

    def read_chunk(self) -> tuple[bytes, bool]:
        """Some bytes, and whether they are the last."""
        with self._reading():
            if self.size is None and not self.gzipped:
                data = self._plain.read_ready()
                return data, not data
            data = self._plain.read(CHUNK_BYTES)
            return data, len(data) < CHUNK_BYTES

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self._report.error(f"the gzip data is cut short or damaged: {error}") from None
        except OSError as error:
            raise self._report.error(f"cannot be read: {error.strerror}") from None
