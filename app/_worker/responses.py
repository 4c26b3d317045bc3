"""Receiving Kafka's responses, in place of aiokafka's slower way.

aiokafka reads a response in 256 KiB pieces and copies it four times. Here the socket fills one
buffer, and a fetch's record batches are views of it.
"""

import asyncio
import io
import weakref
from types import SimpleNamespace
from typing import Any

import numpy as np
from aiokafka import conn

_MAX_FRAME_BYTES = 2**30
_FETCH = 1
# Longer than any string of the protocol, so in a fetch only record batches reach it.
_VIEW_BYTES = 2**16


class _Fetch:
    """A fetch response, as the file that aiokafka's decoders read."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._at = data, 0

    def read(self, size: int) -> bytes | memoryview:
        piece = self._data[self._at : self._at + size]
        self._at += size
        return piece if size >= _VIEW_BYTES else bytes(piece)


class _Frames(asyncio.BufferedProtocol):
    def __init__(self, connection: Any) -> None:
        self._owner = weakref.ref(connection)
        self._streams = connection._protocol
        self._expect(4, is_length=True)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._filled < len(frame := self._buffer):
            return
        if self._is_length:
            self._expect(int.from_bytes(frame, "big"), is_length=False)
            return
        self._expect(4, is_length=True)
        if (connection := self._owner()) is not None:
            request = connection._requests[0][1]
            is_fetch = getattr(request, "API_KEY", None) == _FETCH
            connection._handle_frame(_Fetch(frame) if is_fetch else bytes(frame))

    def eof_received(self) -> Any:
        return self._streams.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._streams.connection_lost(exc)

    def _expect(self, size: int, is_length: bool) -> None:
        if not 0 < size <= _MAX_FRAME_BYTES:
            raise ConnectionError("the peer does not speak Kafka's protocol")
        self._buffer = np.empty(size, np.uint8).data  # A bytearray would be zeroed first.
        self._filled = 0
        self._is_length = is_length


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    def _create_reader_task(self) -> Any:
        # The original reader gets no more data, but still sees the connection end.
        self._writer.transport.set_protocol(_Frames(self))
        return super()._create_reader_task()


def _as_file(frame: bytes | _Fetch) -> io.BytesIO | _Fetch:
    return frame if isinstance(frame, _Fetch) else io.BytesIO(frame)


def install() -> None:
    """For the whole process, as aiokafka offers no other way to choose these."""
    conn.AIOKafkaConnection = _Connection
    conn.io = SimpleNamespace(BytesIO=_as_file)
