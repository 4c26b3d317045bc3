"""Reading many shards for a query, or the totals that stand for them. It only reads.

A script costs Redis several times as much for each byte as a plain command. But a plain command
cannot stop at a limit, so the sizes are read first.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from sketchpipe.app._state.folding import read_batches
from sketchpipe.app._state.state import FORMAT, PartitionId
from sketchpipe.app._state.stored import Stored
from sketchpipe.app._store import layout
from sketchpipe.app._store.checkpoints import RedisStore

_T = TypeVar("_T")
_AT_ONCE = 4000
# For fewer shards, the script's single round trip is quicker.
_MANY = 16
_READ_BYTES = 2**20
# Of the totals that one version check covers.
_COVERED_BYTES = 4 * 2**20
# The script reads a longer tail, since it does not trust a damaged entry's number of pages.
_MAX_TAIL_BYTES = 4 * 2**20

_Batch = list[tuple[bytes, Stored | None]]
"""Shards with their names. None for one that is gone."""


class _Paged(NamedTuple):
    name: bytes
    entry: bytes
    has_sketch: bool
    fields: list[bytes]
    """Those of its pages."""
    tail_bytes: int


def read_many(store: RedisStore, partition: PartitionId, names: list[bytes]) -> Iterator[_Batch]:
    """A few megabytes at a time, in any order."""
    if len(names) < _MANY or store.has_format_1(partition):  # Its entries are whole sketches.
        yield from _read_by_script(store, partition, names)
        return
    for first in range(0, len(names), _AT_ONCE):
        group = names[first : first + _AT_ONCE]
        with store.connection.use() as client:
            entries = client.hmget(store.keys(partition).shards, group)
        short, paged, doubtful = _sort_entries(group, entries)
        yield short
        for some in _by_size(paged, _sizes(store, partition, paged)):
            found, changed = _read_pages(store, partition, some)
            doubtful += changed
            yield found
        yield from _read_by_script(store, partition, doubtful)


def _read_by_script(
    store: RedisStore, partition: PartitionId, names: list[bytes]
) -> Iterator[_Batch]:
    done = 0
    for found in read_batches(store, partition, list(map(layout.shard_id, names))):
        yield list(zip(names[done : done + len(found)], found, strict=True))
        done += len(found)


def _sort_entries(
    names: list[bytes], entries: list[bytes | None]
) -> tuple[_Batch, list[_Paged], list[bytes]]:
    """The shards that are whole in their entry, those with pages, and the names of all others."""
    unpack, tail_at = layout.ENTRY.unpack_from, layout.ENTRY.size
    short: _Batch = []
    paged, doubtful = [], []
    for name, entry in zip(names, entries, strict=True):
        if entry is None or len(entry) < tail_at or entry[4] != FORMAT:
            doubtful.append(name)
            continue
        stamp, dim, has_sketch, pages, size, count, checksum, folded, window_ms = unpack(entry)
        if not (has_sketch or pages or folded):
            stored = Stored(stamp, None, dim, entry[tail_at:], count, checksum, window_ms)
            short.append((name, stored))
        elif (has_sketch or not folded) and (
            pages * layout.LEAST_PAGE_BYTES <= size <= _MAX_TAIL_BYTES
        ):
            fields = layout.pages(name, 0 if has_sketch else 1, pages)
            paged.append(_Paged(name, entry, bool(has_sketch), fields, size))
        else:
            doubtful.append(name)
    return short, paged, doubtful


def _sizes(store: RedisStore, partition: PartitionId, paged: list[_Paged]) -> list[int]:
    fields = [shard.fields[0] for shard in paged if shard.has_sketch]
    sketches = iter(_lengths(store, store.keys(partition).pages, fields))
    return [shard.tail_bytes + (next(sketches) if shard.has_sketch else 0) for shard in paged]


def _lengths(store: RedisStore, key: str, fields: list[bytes]) -> list[int]:
    return store.connection.run("lengths", [key], [layout.packed(fields)]) if fields else []


def _by_size(things: Iterable[_T], sizes: Iterable[int]) -> Iterator[list[_T]]:
    """Lists that end as soon as they reach `_READ_BYTES`."""
    some, room = [], _READ_BYTES
    for thing, size in zip(things, sizes, strict=True):
        some.append(thing)
        if (room := room - size) <= 0:
            yield some
            some, room = [], _READ_BYTES
    if some:
        yield some


def _read_pages(
    store: RedisStore, partition: PartitionId, paged: list[_Paged]
) -> tuple[_Batch, list[bytes]]:
    """The shards, and the names of those whose pages may not belong to their entry.

    A checkpoint that changes a shard changes its entry, so the entries are read again.
    """
    keys = store.keys(partition)
    with store.connection.use() as client:
        pipeline = client.pipeline(transaction=False)
        pipeline.hmget(keys.pages, [field for shard in paged for field in shard.fields])
        pipeline.hmget(keys.shards, [shard.name for shard in paged])
        pages, entries = pipeline.execute()
    found: _Batch = []
    changed, end = [], 0
    for (name, entry, has_sketch, fields, _), entry_now in zip(paged, entries, strict=True):
        own, end = pages[end : end + len(fields)], end + len(fields)
        if entry_now == entry and all(own):
            found.append((name, layout.stored(entry, *(own if has_sketch else [None, *own]))))
        else:
            changed.append(name)
    return found, changed


def read_totals(
    store: RedisStore, partition: PartitionId, starts: Sequence[int | None]
) -> Iterator[bytes | None]:
    """One for each window, in order. Holds about a megabyte of them at a time."""
    key = store.keys(partition).totals
    for first in range(0, len(starts), _AT_ONCE):
        fields = list(map(layout.window_field, starts[first : first + _AT_ONCE]))
        sizes = _lengths(store, key, fields) if len(fields) > 1 else [0]  # One is read at any size.
        for some in _by_size(fields, sizes):
            with store.connection.use() as client:
                totals = client.hmget(key, some)
            yield from totals


def covering_totals(
    store: RedisStore, partition: PartitionId, wanted: Sequence[tuple[int | None, set[bytes]]]
) -> Iterator[tuple[int | None, bytes | None]]:
    """Given windows and their wanted shards, the totals that hold those shards and no others.

    Keys may come and go at any time. So a total is given only if the partition's version is still
    the one at which its window's names were compared.
    """
    keys, done, most = store.keys(partition), 0, _AT_ONCE
    while group := wanted[done : done + most]:
        pairs = [part for start, some in group for part in (layout.window_field(start), len(some))]
        version, *listed = store.run("covered", partition, _COVERED_BYTES, *pairs)
        done, most = done + len(listed), min(2 * len(listed), _AT_ONCE)
        starts = [
            start for (start, some), names in zip(group, listed, strict=False) if set(names) == some
        ]
        if not starts:
            continue
        with store.connection.use() as client:
            totals = client.hmget(keys.totals, list(map(layout.window_field, starts)))
            version_now = client.hget(keys.head, "version")
        if version_now == version:
            yield from zip(starts, totals, strict=True)
