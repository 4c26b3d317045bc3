"""What must be true once the load has ended. Each check yields what is wrong."""

from collections import defaultdict

from sketchpipe.app._query.service import QueryService
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.operators import loads, merge_all
from sketchpipe.schemas.queries import Query
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.chaos.streams import STREAMS
from support.shards import stored_snapshots
from support.topics import read_topic


def stored_shards(store):
    shards = {}
    for stream in STREAMS:
        for partition in store.partitions(stream.name):
            shards |= stored_snapshots(store, partition)
    return shards


def check_sketches(shards, ledgers):
    by_key, streams = defaultdict(list), {stream.name: stream for stream in STREAMS}
    for name, snapshot in shards.items():
        window = name.window if name.window is None else streams[name.stream].window(name.window)
        by_key[name.stream, name.key, window].append(loads(snapshot.sketch))
    for stream in STREAMS:
        ledger = ledgers[stream.name]
        for window in stream.kept(ledger.times):
            for key, times in zip(stream.keys, ledger.times[window], strict=True):
                sketches = by_key.pop((stream.name, key, window), [])
                if problem := _check_key(stream, sketches, times):
                    yield f"{stream.name}/{key}/{window} {problem}"
    yield from (f"{'/'.join(map(str, place))} was never sent, or has expired" for place in by_key)


def _check_key(stream, sketches, times):
    if not sketches:
        return "has no shard" if times.any() else None
    merged, wanted = merge_all(sketches), (times.sum(), times @ stream.weights)
    if (found := (merged.count, merged.total_weight)) != wanted:
        return f"has count and weight {found}, and the ledger {wanted}"
    return stream.broken_bound(merged, times)


def check_totals(rig, ledgers):
    """The answers over all keys, and that some totals serve them."""
    service, totals = QueryService(rig.config, rig.store), 0
    for stream in STREAMS:
        ledger = ledgers[stream.name]
        times = sum(ledger.times[window] for window in stream.kept(ledger.times)).sum(axis=0)
        sketch = loads(service.answer(Query(op="sketch", stream=stream.name)).data)
        if problem := _check_key(stream, [sketch], times):
            yield f"{stream.name} over all keys {problem}"
        for partition in rig.store.partitions(stream.name):
            totals += sum(window.has_total for window in rig.store.windows(partition))
    if not totals:
        yield "there is no total"
    if not any(rig.store.head(each).merges for each in rig.store.partitions("recent")):
        yield "no window was coarsened"


def check_counters(store, ledgers):
    for stream in STREAMS:
        ledger, heads = ledgers[stream.name], [v.head for v in Catalog(store).views(stream.name)]
        found = [sum(getattr(h, f) for h in heads) for f in ("records", "dead_letters", "skipped")]
        # A record that an outage held up past its window's expiry is dead-lettered as late.
        late = max(0, found[1] - len(ledger.bad)) if "window" in stream.settings else 0
        wanted = [ledger.records - len(ledger.bad) - late, len(ledger.bad) + late, 0]
        if found != wanted:
            yield f"{stream.name} has records, dead letters and skips {found}, not {wanted}"


def check_dead_letters(pipeline, ledgers):
    letters = read_topic(pipeline, "dead-letters")
    wanted = set().union(*(ledger.bad for ledger in ledgers.values()))
    for value in wanted - {letter.value() for letter in letters}:
        yield f"{value!r} is not on the dead-letter topic"
    for letter in letters:
        reason = dict(letter.headers())["__connect.errors.exception.message"]
        # Were one wrongly called late, its window's count would fall short.
        if letter.value() not in wanted and not reason.startswith(b"too late"):
            yield f"{letter.value()!r} is good and was dead-lettered"


def check_snapshots(pipeline, shards):
    versions, highest, last = defaultdict(int), {}, {}
    for message in read_topic(pipeline, "snapshots"):
        name, version = ShardName.from_bytes(message.key()), int(dict(message.headers())["version"])
        if name.stream == "fragile":
            continue
        snapshot = message.value() and Snapshot.from_bytes(message.value())
        last[name, message.partition()] = snapshot
        if version >= versions[name]:
            versions[name], highest[name] = version, snapshot
    compacted = {name: snapshot for (name, _), snapshot in last.items() if snapshot}
    # Subscribers keep the highest version, and compaction keeps the last record.
    for rule, kept in (("highest", highest), ("last", compacted)):
        for name in kept.keys() | shards.keys():
            if not _same(kept.get(name), shards.get(name)):
                yield f"the {rule} snapshot of {name} is not what Redis holds"


def _same(sent, stored):
    """After Redis has gone back, the topic may have the same records from another checkpoint."""
    if sent == stored or not (sent and stored):
        return sent == stored
    one, other = loads(sent.sketch), loads(stored.sketch)
    return (one.count, one.total_weight) == (other.count, other.total_weight)
