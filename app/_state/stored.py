"""A shard as the store holds it: a sketch, a tail, or both. And checking it when it is opened."""

import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

from msgspec import Struct
from zlib_ng import zlib_ng

from sketchpipe.app._state.state import FORMAT, ShardId
from sketchpipe.app._state.tails import Values, length, read_tail
from sketchpipe.operators import Sketch, SketchError, loads
from sketchpipe.schemas.errors import DamagedError, RecordError
from sketchpipe.schemas.snapshots import ShardName, Snapshot

_STAMP = struct.Struct(">BQQQ")


class Stamp(NamedTuple):
    """The checkpoint that last changed a shard. These are the fields of its snapshot."""

    version: int
    offset: int
    time_ms: int

    def to_bytes(self) -> bytes:
        return seal(_STAMP.pack(FORMAT, *self))


class Stored(Struct, gc=False):
    """Nothing here has been checked yet."""

    stamp: bytes
    """Empty for a shard of format 1, which is only a sketch."""
    sketch: bytes | None
    """A CRC-32 and the snapshot of the shard as it was last folded."""
    dim: int = 0
    """0 for items."""
    tail: bytes = b""
    tail_count: int = 0
    tail_checksum: int = 1
    """Adler-32, which the store can extend without reading the tail."""
    window_ms: int = 0
    """The window's length. 0 stands for the stream's own."""


class Folded(NamedTuple):
    """A shard to store with no tail."""

    stamp: Stamp
    dim: int
    sketch: bytes
    values: int = 0
    """How many the sketch holds."""
    window_ms: int = 0

    @classmethod
    def of(cls, snapshot: Snapshot, sketch: Sketch) -> "Folded":
        stamp = Stamp(snapshot.version, snapshot.offset, snapshot.time_ms)
        dim, sealed = sketch_dim(sketch), seal(snapshot.to_bytes())
        return cls(stamp, dim, sealed, sketch.count, snapshot.window_ms or 0)


class Addition(Struct, gc=False):
    """Values for the end of a shard's tail."""

    data: bytearray
    count: int
    dim: int
    window_ms: int = 0


class LongTail(NamedTuple):
    size: int
    """Its bytes; for sparse rows, those of dense float32 ones, which is what a fold costs."""
    dim: int


class Changes(NamedTuple):
    """What a checkpoint does to shards. A shard is in at most one of the three."""

    folded: Mapping[ShardId, Folded] = MappingProxyType({})
    added: Mapping[ShardId, Addition] = MappingProxyType({})
    removed: Sequence[ShardId] = ()
    long_tail: int = 0
    """The size from which a tail is listed as long."""
    ends_round: bool = True
    """Whether to drop the round of snapshots under way, as its checkpoint record would be wrong."""
    merging: bool = False
    """Whether this is coarsening, which drops the round only if one of its shards is unsent."""
    totals: Mapping[int | None, bytes | None] = MappingProxyType({})
    """Each window's new total, or None to drop it. One that loses a shard loses its total too."""


NO_CHANGES = Changes()


class Opened(Struct, gc=False):
    """A shard that has passed its checks."""

    name: ShardName
    stamp: Stamp
    dim: int
    count: int
    sketch: Sketch | None
    tail: list[Values]
    window_ms: int


def open_shard(name: ShardName, stored: Stored) -> Opened:
    stamp, dim, sketch = _stamp(name, stored.stamp), stored.dim, None
    if stored.sketch is not None:
        snapshot = unseal(name, stored.sketch)
        sketch = open_sketch(snapshot)
        dim = sketch_dim(sketch)
        stamp = stamp or Stamp(snapshot.version, snapshot.offset, snapshot.time_ms)
    tail = _tail(name, stored)
    if stamp is None or (sketch is None and not tail):
        raise damaged_shard(name, "it is empty")
    if tail and dim != stored.dim:
        raise damaged_shard(name, f"its sketch has dimension {dim} and its tail {stored.dim}")
    count = stored.tail_count + (0 if sketch is None else sketch.count)
    return Opened(name, stamp, dim, count, sketch, tail, stored.window_ms)


def outline(name: ShardName, stored: Stored) -> tuple[Stamp, int]:
    """The stamp and the dimension, from what `Store.peek` gives."""
    if stamp := _stamp(name, stored.stamp):
        return stamp, stored.dim
    opened = open_shard(name, stored)
    return opened.stamp, opened.dim


def _stamp(name: ShardName, sealed: bytes) -> Stamp | None:
    if not sealed:
        return None
    if (stamp := _read_stamp(sealed)) is None:
        raise damaged_shard(name, "the checksum of its stamp is wrong")
    return stamp


@lru_cache(maxsize=256)  # All the shards of a checkpoint have the same one.
def _read_stamp(sealed: bytes) -> Stamp | None:
    return None if (body := _body(sealed)) is None else Stamp(*_STAMP.unpack_from(body)[1:])


def check_tail(name: ShardName, stored: Stored) -> None:
    if zlib_ng.adler32(stored.tail) != stored.tail_checksum:
        raise damaged_shard(name, "the checksum of its tail is wrong")


def _tail(name: ShardName, stored: Stored) -> list[Values]:
    check_tail(name, stored)
    try:
        tail = read_tail(stored.tail, stored.dim) if stored.tail else []
    except ValueError as error:
        raise damaged_shard(name, f"its tail cannot be read: {str(error)[:200]}") from None
    if (found := sum(map(length, tail))) != stored.tail_count:
        raise damaged_shard(name, f"its tail holds {found} values of {stored.tail_count}")
    return tail


def seal(body: bytes) -> bytes:
    return zlib_ng.crc32(body).to_bytes(4, "big") + body


def _body(sealed: bytes) -> memoryview | None:
    """None if its checksum is wrong."""
    body = memoryview(sealed)[4:]
    return body if zlib_ng.crc32(body).to_bytes(4, "big") == sealed[:4] else None


def unseal(name: ShardName, sealed: bytes) -> Snapshot:
    if (body := _body(sealed)) is None:
        raise damaged_shard(name, "its checksum is wrong")
    try:
        snapshot = Snapshot.from_bytes(body)
    except RecordError as error:
        raise damaged_shard(name, str(error)) from None
    if snapshot.shard != name:
        raise damaged_shard(name, f"it holds {snapshot.shard}")
    return snapshot


def open_sketch(snapshot: Snapshot) -> Sketch:
    try:
        return loads(snapshot.sketch)
    except SketchError as error:
        raise damaged_shard(snapshot.shard, str(error)) from None


def sketch_dim(sketch: Sketch) -> int:
    """0 for a sketch of items, and for one that has had no row yet."""
    return getattr(sketch, "dim", None) or 0


def open_total(sealed: bytes | None) -> Sketch | None:
    """None if it is damaged, since the shards hold all that it does."""
    if sealed is None or (body := _body(sealed)) is None:
        return None
    try:
        return loads(body)
    except SketchError:
        return None


def damaged_shard(name: ShardName, cause: str) -> DamagedError:
    return DamagedError(
        f"the shard of {name} is damaged: {cause}. Rebuild it with `sketchpipe restore "
        f"{name.stream}`, or drop it with `sketchpipe reset {name.stream} --key KEY`"
    )
