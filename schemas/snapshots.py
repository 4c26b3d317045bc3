"""A shard's sketch as it stood at a checkpoint, as the snapshot topic carries it."""

from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from sketchpipe.schemas._packing import unpack
from sketchpipe.schemas.errors import RecordError

__all__ = ["FORMAT", "ShardName", "Snapshot"]

FORMAT = 1

_Natural = Annotated[int, Meta(ge=0)]


class ShardName(NamedTuple):
    stream: str
    key: str
    partition: int
    window: int | None = None
    """The window's start in epoch milliseconds; None on a stream without windows."""

    def __str__(self) -> str:
        window = "" if self.window is None else f", window {self.window}"
        return f"key {self.key!r} of stream {self.stream} (partition {self.partition}{window})"

    def to_bytes(self) -> bytes:
        """The Kafka key of the shard's snapshots."""
        return msgspec.json.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "ShardName":
        try:
            return msgspec.json.decode(data, type=cls)
        except (ValueError, RecursionError) as error:
            raise RecordError(f"not a shard's name: {error}") from None


class _Versioned(Struct):
    format: int


class Snapshot(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    stream: str
    key: str
    partition: _Natural
    window: int | None
    window_ms: int | None = None
    """The window's length."""
    version: _Natural
    """Grows with every change of the shard. A reader keeps the highest."""
    offset: _Natural
    """The sketch covers the shard's records below this offset of the input partition."""
    time_ms: _Natural
    """When the checkpoint was taken."""
    sketch: bytes
    """For `sketchpipe.operators.loads`."""

    @property
    def shard(self) -> ShardName:
        return ShardName(self.stream, self.key, self.partition, self.window)

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> "Snapshot":
        try:
            found = unpack(data, _VERSIONED).format
            if found != FORMAT:
                raise ValueError(f"its format is {found} and this release reads {FORMAT}")
            return _SNAPSHOT.decode(data)
        except (ValueError, RecursionError) as error:
            raise RecordError(f"not a readable snapshot: {error}") from None


_VERSIONED = msgspec.msgpack.Decoder(_Versioned)
_SNAPSHOT = msgspec.msgpack.Decoder(Snapshot)
