"""What must be true once the load has ended. Each check yields what is wrong."""

from collections import defaultdict

from sketchpipe.app._core.state import unseal
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.operators import loads
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.chaos.streams import STREAMS
from support.topics import read_topic


def stored_shards(store):
    catalog, shards = Catalog(store), {}
    for stream in STREAMS:
        for partition, shard in catalog.shards_under(catalog.partitions(stream.name), ""):
            name = partition.name(shard)
            shards[name] = unseal(name, store.shards(partition, [shard])[0])
    return shards


def check_sketches(shards, ledgers):
    by_key = defaultdict(list)
    for name, snapshot in shards.items():
        by_key[name.stream, name.key].append(loads(snapshot.sketch))
    for stream in STREAMS:
        for key, times in zip(stream.keys, ledgers[stream.name].times, strict=True):
            where, wanted = f"{stream.name}/{key}", (times.sum(), times @ stream.weights)
            if not (sketches := by_key.pop((stream.name, key), None)):
                if times.any():
                    yield f"{where} has no shard"
                continue
            merged, *others = sketches
            for other in others:
                merged.merge(other)
            if (found := (merged.count, merged.total_weight)) != wanted:
                yield f"{where} has count and weight {found}, and the ledger {wanted}"
            elif broken := stream.broken_bound(merged, times):
                yield f"{where}: {broken}"
    yield from (f"{stream}/{key} was never sent" for stream, key in by_key)


def check_counters(store, ledgers):
    for name, ledger in ledgers.items():
        heads = [view.head for view in Catalog(store).views(name)]
        found = [sum(getattr(h, f) for h in heads) for f in ("records", "dead_letters", "skipped")]
        if found != (wanted := [ledger.times.sum(), len(ledger.bad), 0]):
            yield f"{name} has records, dead letters and skips {found}, and the ledger {wanted}"


def check_dead_letters(pipeline, ledgers):
    found = {message.value() for message in read_topic(pipeline, "dead-letters")}
    wanted = set().union(*(ledger.bad for ledger in ledgers.values()))
    yield from (f"{value!r} is not on the dead-letter topic" for value in wanted - found)
    yield from (f"{value!r} is good and was dead-lettered" for value in found - wanted)


def check_snapshots(pipeline, shards):
    highest, last = {}, {}
    for message in read_topic(pipeline, "snapshots"):
        name = ShardName.from_bytes(message.key())
        snapshot = last[name] = Snapshot.from_bytes(message.value())
        if name not in highest or snapshot.version > highest[name].version:
            highest[name] = snapshot
    # Subscribers keep the highest version, and compaction keeps the last record.
    for rule, kept in (("highest", highest), ("last", last)):
        for name in kept.keys() | shards.keys():
            if kept.get(name) != shards.get(name):
                yield f"the {rule} snapshot of {name} is not what Redis holds"
