"""The names of our Redis keys and hash fields, and a shard's entry. This is a stored format."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgpack

from sketchpipe.app._state.state import FORMAT, PartitionId, ShardId
from sketchpipe.app._state.stored import Folded, LongTail, Stored

KEY_END = b"\0\0"
ABOVE_ALL = b"\xff"  # No UTF-8 text holds this byte.
# The stamp, the dimension, whether there is a sketch, and the tail's pages, bytes, values and
# checksum; the sketch's values, and the window's length. entry.lua has the same layout.
_ENTRY = struct.Struct(">29sIBIIIIQQ")
_LONG_TAIL = struct.Struct(">QI")


class PartitionKeys(NamedTuple):
    head: str
    shards: str
    names: str
    unsent: str
    windows: str
    pages: str
    due: str
    long: str
    totals: str
    members: str
    status: str


def partition_keys(name: str, partition: PartitionId) -> PartitionKeys:
    # One hash tag, so that Redis Cluster keeps them together. No user's key is part of it.
    prefix = f"{name}:{{{partition.stream}:{partition.number}}}"
    return PartitionKeys(*(f"{prefix}:{role}" for role in PartitionKeys._fields))


def stream_key(name: str, stream: str, role: str) -> str:
    return f"{name}:{{{stream}}}:{role}"


def escape(key: str) -> bytes:
    """The key, free of KEY_END, in bytes that sort as the keys do."""
    return key.encode().replace(b"\0", b"\0\1")


def field(shard: ShardId) -> bytes:
    key, window = shard
    return escape(key) + KEY_END + window_field(window)


def window_field(window: int | None) -> bytes:
    return b"" if window is None else b"%015d" % window


def scores(since_ms: int, until_ms: int | None) -> tuple[int, str]:
    """The bounds, in an index by window, of those that start in that range."""
    return since_ms, "+inf" if until_ms is None else f"({until_ms}"


def packed(columns: Sequence[Any]) -> memoryview:
    """One argument is far cheaper than many. Lua's msgpack knows no binary type."""
    packer = msgpack.Packer(use_bin_type=False, autoreset=False)
    packer.pack(columns)
    return memoryview(packer.getbuffer())


def shard_id(name: bytes) -> ShardId:
    key, _, window = name.partition(KEY_END)
    return key.replace(b"\0\1", b"\0").decode(), int(window) if window else None


def key_part(name: bytes) -> bytes:
    """Of a shard's name: the name that it would have without a window."""
    return name if name.endswith(KEY_END) else name[:-15]


def span(start: bytes) -> tuple[bytes, bytes]:
    """The bounds, for ZRANGEBYLEX, of all names that begin with `start`."""
    return b"[" + start, b"(" + start + ABOVE_ALL


def entry(shard: Folded) -> bytes:
    return _ENTRY.pack(
        shard.stamp.to_bytes(), shard.dim, 1, 0, 0, 0, 1, shard.values, shard.window_ms
    )


def stored(entry: bytes, sketch: bytes | None = None, *pages: bytes) -> Stored:
    """From a shard's entry and its pages, of which the sketch is the first."""
    if len(entry) < _ENTRY.size or entry[4] != FORMAT:
        return Stored(b"", entry)
    stamp, dim, has_sketch, _, _, count, checksum, _, window_ms = _ENTRY.unpack_from(entry)
    if sketch is None and has_sketch:
        sketch = b""  # It is lost, and fails its checksum.
    return Stored(
        stamp, sketch, dim, b"".join((*pages, entry[_ENTRY.size :])), count, checksum, window_ms
    )


def long_tails(pairs: Iterable[tuple[bytes, bytes]]) -> dict[ShardId, LongTail]:
    """They only advise, so a damaged one is passed over."""
    return {
        shard_id(name): LongTail(*_LONG_TAIL.unpack(value))
        for name, value in pairs
        if len(value) == _LONG_TAIL.size
    }
