"""The store on a real Redis, and the simulation's store beside it."""

import random

import pytest
import redis

from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.state import Head, PartitionId, Status
from sketchpipe.app._state.stored import Addition, Changes, Folded, Stamp, open_shard
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.layout import field
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.schemas.errors import DamagedError, UnavailableError
from support.simulation.servers import MemoryStore

PARTITION = PartitionId("items", 0)
KEYS = ["a", "a\0", "a\0\0", "a\0\1", "a\1", "ab", "a*", "{a}:0", "é", "\U0010ffff"]


def head(version):
    return Head(version=version, offset=version, topic_id="t", settings={})


def adding(*shards, data=b"x"):
    return Changes(added={shard: Addition(bytearray(data), 1, 0) for shard in shards})


@pytest.fixture
def store(pipeline):
    return RedisStore(pipeline(brokers="unused").config)


def random_changes(rng, version, chosen):
    stamp, sizes = Stamp(version, version, 0), (1, 90, 600, 70_000)
    added = {
        shard: Addition(bytearray(rng.randbytes(rng.choice(sizes))), rng.randint(1, 99), 3)
        for shard in chosen[:3]
    }
    folded = {shard: Folded(stamp, 3, rng.randbytes(8)) for shard in chosen[3 : rng.randint(3, 4)]}
    return Changes(folded, added, chosen[4 : rng.randint(4, 5)], 700, rng.random() < 0.2)


def test_redis_and_the_simulated_store_agree_on_random_operations(store):
    rng, model = random.Random(0), MemoryStore()
    shards = [(key, window) for key in KEYS[:4] for window in (None, 0, 60_000)]
    listings, tombstones = [], ([], [])
    for version in range(1, 1000):
        expected = model.version(PARTITION) - (rng.random() < 0.2)
        chosen = rng.sample(shards, 5)
        roll = rng.random()
        call = ("report", PARTITION, Status(checked_ms=0))
        if roll < 0.4:
            changes = random_changes(rng, version, chosen)
            call = ("checkpoint", PARTITION, expected, head(version), changes)
        elif roll < 0.41:
            call = ("wipe", PARTITION, expected, head(version))
        elif roll < 0.45:
            call = ("claim_dims", "rows", {key: rng.randint(1, 9) for key, _ in chosen})
        elif roll < 0.5:
            call = ("forget_dims", "rows", rng.choice([None, KEYS[:1]]))
        elif roll < 0.7:
            call = ("round", PARTITION, 4)
            if listed := model.round(*call[1:]):
                stamps = [found and found.stamp for found in model.read(PARTITION, chosen)]
                listings = [*listings[-1:], (dict(zip(chosen, stamps, strict=True)), listed)]
        elif roll < 0.85 and listings:
            call = ("mark_sent", PARTITION, *rng.choice(listings))
        elif roll < 0.9 and listings:
            call = ("end_round", PARTITION, rng.choice(listings)[1].start)
        elif roll < 0.95:
            tombstones = [sorted(each.tombstones(PARTITION), key=str) for each in (store, model)]
        else:
            store.mark_removed(PARTITION, tombstones[0])
            model.mark_removed(PARTITION, tombstones[1])
        assert getattr(store, call[0])(*call[1:]) == getattr(model, call[0])(*call[1:])
        assert store.head(PARTITION) == model.head(PARTITION)
        assert store.long_tails(PARTITION) == model.long_tails(PARTITION)
        assert store.read(PARTITION, shards) == model.read(PARTITION, shards)
        assert set(store.shard_ids(PARTITION, "a")) == set(model.shard_ids(PARTITION, "a"))
        assert store.expired(PARTITION, 60_000, 2) == model.expired(PARTITION, 60_000, 2)
        peeks = [
            [s and (s.stamp, s.dim) for s in e.peek(PARTITION, shards)] for e in (store, model)
        ]
        due = [{entry[:2] for entry in each.tombstones(PARTITION)} for each in (store, model)]
        assert (peeks[0], due[0]) == (peeks[1], due[1])


def test_thousands_of_shards_and_pages_come_and_go_in_one_step(store):
    shards = [(f"key {number}", 0) for number in range(9000)]
    store.checkpoint(PARTITION, 0, head(1), adding(*shards, data=bytes(512)))
    assert [found.tail for _, found in read_shards(store, PARTITION, shards)] == [bytes(512)] * 9000
    assert store.round(PARTITION, 1).due == 9000
    store.checkpoint(PARTITION, 1, head(2), Changes(removed=shards))
    with store.connection.use() as client:
        left = [role for role, key in store.keys(PARTITION)._asdict().items() if client.exists(key)]
    assert left == ["head", "unsent"]


def test_shards_of_format_1_are_counted_until_the_last_has_changed(store):
    keys, shards = store.keys(PARTITION), [(key, None) for key in "abc"]
    assert not store.has_format_1(PARTITION)
    with store.connection.use() as client:
        client.hset(keys.head, mapping={"version": 1, "state": head(1).to_bytes(), "shards": 3})
        client.hset(keys.shards, mapping=dict.fromkeys(map(field, shards), b"old"))
        client.zadd(keys.names, dict.fromkeys(map(field, shards), 0))
        assert store.has_format_1(PARTITION)  # Though its head has no such count yet.
        folded = {shards[1]: Folded(Stamp(3, 3, 0), 0, b"new")}
        for version, changes in enumerate([adding(shards[0]), Changes(folded)], 1):
            store.checkpoint(PARTITION, version, head(version + 1), changes)
            assert store.has_format_1(PARTITION)
        # As a worker of format 1 does that finds its last snapshot stale.
        client.hset(keys.unsent, field(shards[2]), "+1:1")
        assert (store.tombstones(PARTITION), store.round(PARTITION, 9).shards) == ([], shards)
        assert not client.exists(keys.unsent)
    store.checkpoint(PARTITION, 3, head(4), Changes(removed=shards[2:]))
    assert not store.has_format_1(PARTITION)


def test_a_long_tail_is_reported_again_only_once_it_is_markedly_longer(store):
    shard, reported = ("key", None), []
    changes = Changes(added={shard: Addition(bytearray(100), 1, 0)}, long_tail=1000)
    for version in range(16):
        reported += store.checkpoint(PARTITION, version, head(version + 1), changes).values()
    assert [tail.size for tail in reported] == [1000, 1300, 1500]


def test_a_read_stops_after_a_megabyte(store):
    shards = [(key, None) for key in KEYS]
    store.checkpoint(PARTITION, 0, head(1), adding(*shards, data=bytes(3 * 2**17)))
    assert len(store.read(PARTITION, shards)) == 3


@pytest.mark.parametrize("entry", [b"", b"short", b"\0\0\0\0\2" + b"\xff" * 60])
def test_a_damaged_entry_fails_no_checkpoint_and_stays_damaged(store, entry):
    shard = ("a", None)
    store.checkpoint(PARTITION, 0, head(1), adding(shard))
    with store.connection.use() as client:
        client.hset(store.keys(PARTITION).shards, b"a\0\0", entry)
    assert store.checkpoint(PARTITION, 1, head(2), adding(shard, data=b"\x91\xa1x")) is not None
    with pytest.raises(DamagedError, match="key 'a'"):
        open_shard(PARTITION.name(shard), *store.read(PARTITION, [shard]))
    assert store.checkpoint(PARTITION, 2, head(3), Changes(removed=[shard])) is not None
    assert store.read(PARTITION, [shard]) == [None]


def test_keys_page_in_order_whatever_they_hold(store):
    writes = adding(*((key, window) for key in KEYS for window in (0, 1000)))
    store.checkpoint(PARTITION, 0, head(1), writes)
    store.report(PARTITION, Status(checked_ms=0))
    catalog, paged = Catalog(store), []
    while page := catalog.keys("items", "", paged[-1] if paged else None, 3):
        paged += page
    assert paged == sorted(KEYS)
    assert catalog.keys("items", "a\0", None, 9) == ["a\0", "a\0\0", "a\0\1"]


@pytest.mark.parametrize("role", ["head", "shards", "names", "pages"])
def test_an_evicted_key_is_damage_and_nothing_is_written_over_it(store, role):
    store.checkpoint(PARTITION, 0, head(1), adding(("a", None), data=bytes(600)))
    with store.connection.use() as client:
        client.delete(getattr(store.keys(PARTITION), role))
    with pytest.raises(DamagedError, match="partition 0 of stream items"):
        store.head(PARTITION)
    version = store.version(PARTITION)
    assert store.checkpoint(PARTITION, version, head(2), adding(("a", None))) is None


def test_a_full_redis_refuses_a_checkpoint_whole_and_risky_settings_are_reported(
    pipeline, tmp_path
):
    with RedisServer(tmp_path) as server, redis.from_url(server.url) as admin:
        store = RedisStore(pipeline(brokers="unused", redis_url=server.url).config)
        assert store.connection.risks() == []
        store.checkpoint(PARTITION, 0, head(1), adding(("a", None), data=b"old"))
        admin.config_set("maxmemory", 1)
        with pytest.raises(UnavailableError, match="maxmemory"):
            store.checkpoint(PARTITION, 1, head(2), adding(("a", None), data=b"new"))
        assert store.round(PARTITION, 9).shards == [("a", None)]
        assert (store.version(PARTITION), store.read(PARTITION, [("a", None)])[0].tail) == (
            1,
            b"old",
        )

        admin.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lru", "appendonly", "no")
        evicts, forgets = store.connection.risks()
        assert "noeviction" in evicts
        assert "appendonly yes" in forgets
