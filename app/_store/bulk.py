"""Reading many shards for a query, or the totals that stand for them. It only reads."""

from collections.abc import Iterator, Sequence

from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.state import FORMAT, PartitionId, ShardId
from sketchpipe.app._state.stored import Stored
from sketchpipe.app._store import layout
from sketchpipe.app._store.checkpoints import RedisStore

_AT_ONCE = 2000
# For fewer shards, the script's single round trip is quicker.
_MANY = 16
_READ_BYTES = 4 * 2**20

_Found = Iterator[tuple[ShardId, Stored | None]]
_Paged = tuple[ShardId, bytes, bytes, int]
"""A shard, its name, its entry, and its number of pages."""


def read_many(store: RedisStore, partition: PartitionId, ids: Sequence[ShardId]) -> _Found:
    """As `read_shards`, but in another order.

    A script costs Redis several times as much as plain commands do. So those read the shards that
    are only a tail, whose size the entry tells. The script reads the others.
    """
    if len(ids) < _MANY or store.has_format_1(partition):  # Its entries are whole sketches.
        yield from read_shards(store, partition, ids)
        return
    unpack, tail_at = layout.ENTRY.unpack_from, layout.ENTRY.size
    for first in range(0, len(ids), _AT_ONCE):
        group = ids[first : first + _AT_ONCE]
        names = list(map(layout.field, group))
        with store.connection.use() as client:
            entries = client.hmget(store.keys(partition).shards, names)
        others: list[ShardId] = []
        paged: list[_Paged] = []
        room = _READ_BYTES
        for shard, name, entry in zip(group, names, entries, strict=True):
            if entry is None or len(entry) < tail_at or entry[4] != FORMAT:
                others.append(shard)
                continue
            stamp, dim, has_sketch, pages, size, count, checksum, folded, window_ms = unpack(entry)
            if has_sketch or folded or not pages * layout.LEAST_PAGE_BYTES <= size <= _READ_BYTES:
                others.append(shard)
            elif not pages:
                yield shard, Stored(stamp, None, dim, entry[tail_at:], count, checksum, window_ms)
            else:
                paged.append((shard, name, entry, pages))
                if (room := room - size) <= 0:
                    yield from _read_pages(store, partition, paged, others)
                    paged, room = [], _READ_BYTES
        if paged:
            yield from _read_pages(store, partition, paged, others)
        yield from read_shards(store, partition, others)


def _read_pages(
    store: RedisStore, partition: PartitionId, paged: list[_Paged], changed: list[ShardId]
) -> _Found:
    """A checkpoint that changes a shard changes its entry, so the entries are read again.

    Shards whose pages may not belong to the entry are added to `changed`.
    """
    keys = store.keys(partition)
    fields = [page for _, name, _, pages in paged for page in layout.pages(name, pages)]
    with store.connection.use() as client:
        pipeline = client.pipeline(transaction=False)
        pipeline.hmget(keys.pages, fields)
        pipeline.hmget(keys.shards, [name for _, name, _, _ in paged])
        found, entries = pipeline.execute()
    end = 0
    for (shard, _, entry, pages), entry_now in zip(paged, entries, strict=True):
        own, end = found[end : end + pages], end + pages
        if entry_now == entry and all(own):
            yield shard, layout.stored(entry, None, *own)
        else:
            changed.append(shard)


def covering_totals(
    store: RedisStore, partition: PartitionId, wanted: Sequence[tuple[int | None, list[str]]]
) -> Iterator[tuple[int | None, bytes | None]]:
    """Given windows and their wanted keys, the totals that hold those keys and no others.

    Keys may come and go at any time. So a total is given only if the partition's version is still
    the one at which its window's names were compared.
    """
    keys, done, most = store.keys(partition), 0, _AT_ONCE
    while group := wanted[done : done + most]:
        pairs = [part for start, some in group for part in (layout.window_field(start), len(some))]
        version, *listed = store.run("covered", partition, _READ_BYTES, *pairs)
        done, most = done + len(listed), min(2 * len(listed), _AT_ONCE)
        starts = [
            start
            for (start, some), names in zip(group, listed, strict=False)
            if names and set(names) == {layout.field((key, start)) for key in some}
        ]
        if not starts:
            continue
        with store.connection.use() as client:
            totals = client.hmget(keys.totals, list(map(layout.window_field, starts)))
            version_now = client.hget(keys.head, "version")
        if version_now == version:
            yield from zip(starts, totals, strict=True)
