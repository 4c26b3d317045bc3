"""The names of our Redis keys and hash fields, and a shard's entry. This is a stored format.

A partition's keys start with `<name>:{<stream>:<partition>}:`.

head     Hash. `version`; `state`, JSON with `format` (2), `offset`, the topic's id, the last
         record's checksum and leader epoch, the stream's settings, its counters, and how far
         windows are coarsened; `shards` and `pages`, the sizes of those hashes; `round` and
         `round_version`, the state at which the current round of snapshots began; `resends`, a
         count of stale sends; `format_1`, how many entries have that format.
shards   Hash from a shard's name to its entry.
pages    Hash from a shard's name, the byte FF and a decimal number, to a page. Page 0 is the
         sketch: a CRC-32 followed by the snapshot that it covers. The others are the tail.
names    Sorted set of the shards' names, for looking up keys and prefixes.
windows  Sorted set of the names by their window's start, for expiry.
due      Sorted set of the shards whose snapshot is due, by the version since which it has been.
long     Hash from a shard whose tail may be worth folding to its size and dimension, in 8 and 4
         bytes.
unsent   Hash from a shard whose tombstone is due to `-version`, or to `-version:n` if it is to be
         sent again.
totals   Hash from a window's start, as in a shard's name, to a CRC-32 and the sketch of all keys.
members  Sorted set, by window, of chunks that tell its keys apart: the window and a version in 8
         bytes each, then 8 bytes of the SHA-1 of a windowless shard name for each time that shard
         was made or removed.
status   Hash of the owner's last report: its time, the end of the log, and any problems.

A shard's name is its key in UTF-8 with each 00 byte written as 00 01, then 00 00, then the window's
start as 15 digits if it has one.

A stream's own keys start with `<name>:{<stream>}:`. `partitions` lists the partitions. `dims` holds
each key's dimension, unless `row_field` lists columns, and a revision in its field FF. While
`reading` exists, for 1.5 s at a time, coarsening pauses for a query.

A monitor's keys start with `<name>:{<stream>}:monitor:`, and format 2 opens without them. Their
values are a CRC-32 and the msgpack of a class in _monitor/state.py.

state      Hash. `version`; `position`; `problem`, as text.
stretches, baselines, standings
           Hashes from a key to its Stretch, Baseline and Standing.
ranks      Sorted set of the keys by their Standing's rank.
seen       Sorted set of the keys by the end of their last window with records.
outbox     List of the alerts that Kafka has not acknowledged, as JSON.

An entry has these big-endian fields, by their length in bytes:

4           CRC-32 of the next 25 bytes
1           2, the format
8, 8, 8     `version`, `offset` and `time_ms`, as in the shard's snapshot
4           The dimension, or 0 for items
1           1 if there is a page 0
4, 4, 4, 4  The tail's number of pages, bytes and values, and its Adler-32
8           The values in page 0, or 0 if they are not known
8           The window's length in milliseconds, or 0 for the stream's own
Under 512   The end of the tail, which follows its pages

Format 1 has no `pages`, `due`, `long`, `totals` or `members`. Its entry is what page 0 is now, and
it lists due snapshots in `unsent` as `+version`. Such an entry stays until its shard changes.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgpack

from sketchpipe.app._state.state import FORMAT, PartitionId, ShardId
from sketchpipe.app._state.stored import Folded, LongTail, Stored

KEY_END = b"\0\0"
ABOVE_ALL = b"\xff"  # No UTF-8 text holds this byte.
LEAST_PAGE_BYTES = 512
"""checkpoint.lua writes no smaller page of a tail."""
# The stamp, the dimension, whether there is a sketch, and the tail's pages, bytes, values and
# checksum; the sketch's values, and the window's length. entry.lua has the same layout.
ENTRY = struct.Struct(">29sIBIIIIQQ")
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


class MonitorKeys(NamedTuple):
    """In the order that monitor.lua takes them."""

    state: str
    stretches: str
    baselines: str
    standings: str
    ranks: str
    seen: str
    outbox: str


def monitor_keys(name: str, stream: str) -> MonitorKeys:
    return MonitorKeys(*(stream_key(name, stream, f"monitor:{r}") for r in MonitorKeys._fields))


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


def key_fields(keys: Iterable[str]) -> list[bytes]:
    """The names that the keys' shards would have without a window."""
    return [field((key, None)) for key in keys]


def window_field(window: int | None) -> bytes:
    return b"" if window is None else b"%015d" % window


def pages(name: bytes, first: int, last: int) -> list[bytes]:
    """The fields of those pages of a shard, as entry.lua names them."""
    return [b"%b\xff%d" % (name, number) for number in range(first, last + 1)]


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


def key_parts(names: Iterable[bytes], window: int | None) -> Iterable[bytes]:
    """As `key_part`, for names of one window."""
    return names if window is None else [name[:-15] for name in names]


def by_window(names: Iterable[bytes]) -> dict[int | None, list[bytes]]:
    found = defaultdict(list)
    for name in names:
        found[name[-15:] if name[-1] else b""].append(name)
    return {int(window) if window else None: some for window, some in found.items()}


def span(start: bytes) -> tuple[bytes, bytes]:
    """The bounds, for ZRANGEBYLEX, of all names that begin with `start`."""
    return b"[" + start, b"(" + start + ABOVE_ALL


def entry(shard: Folded) -> bytes:
    return ENTRY.pack(
        shard.stamp.to_bytes(), shard.dim, 1, 0, 0, 0, 1, shard.values, shard.window_ms
    )


def stored(entry: bytes, sketch: bytes | None = None, *pages: bytes) -> Stored:
    """From a shard's entry and its pages, of which the sketch is the first."""
    if len(entry) < ENTRY.size or entry[4] != FORMAT:
        return Stored(b"", entry)
    stamp, dim, has_sketch, _, _, count, checksum, _, window_ms = ENTRY.unpack_from(entry)
    if sketch is None and has_sketch:
        sketch = b""  # It is lost, and fails its checksum.
    return Stored(
        stamp, sketch, dim, b"".join((*pages, entry[ENTRY.size :])), count, checksum, window_ms
    )


def long_tails(pairs: Iterable[tuple[bytes, bytes]]) -> dict[ShardId, LongTail]:
    """They only advise, so a damaged one is passed over."""
    return {
        shard_id(name): LongTail(*_LONG_TAIL.unpack(value))
        for name, value in pairs
        if len(value) == _LONG_TAIL.size
    }
