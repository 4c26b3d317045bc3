"""The store on a real Redis, and the simulation's store beside it."""

import random

import pytest
import redis

from sketchpipe.app._state.state import Head, PartitionId, Status
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.schemas.errors import DamagedError, UnavailableError
from support.simulation.servers import MemoryStore

PARTITION = PartitionId("items", 0)
KEYS = ["a", "a\0", "a\0\0", "a\0\1", "a\1", "ab", "a*", "{a}:0", "é", "\U0010ffff"]


def head(version):
    return Head(version=version, offset=version, topic_id="t", settings={})


@pytest.fixture
def store(pipeline):
    return RedisStore(pipeline(brokers="unused").config)


def test_redis_and_the_simulated_store_agree_on_random_operations(store):
    rng, model = random.Random(0), MemoryStore()
    shards = [(key, window) for key in KEYS[:4] for window in (None, 0, 60_000)]
    read_earlier = ([], [])
    for version in range(1, 500):
        expected = model.version(PARTITION) - (rng.random() < 0.2)
        chosen = rng.sample(shards, 4)
        roll = rng.random()
        if roll < 0.5:
            writes = {shard: rng.randbytes(8) for shard in chosen[:3]}
            call = ("checkpoint", PARTITION, expected, head(version), writes, chosen[3:])
        elif roll < 0.55:
            call = ("wipe", PARTITION, expected, head(version))
        elif roll < 0.65:
            call = ("claim_dims", "items", {key: rng.randint(1, 9) for key, _ in chosen})
        elif roll < 0.7:
            call = ("forget_dims", "items", rng.choice([None, KEYS[:1]]))
        elif roll < 0.85:
            read_earlier = (store.unsent(PARTITION), model.unsent(PARTITION))
            continue
        else:
            store.mark_sent(PARTITION, read_earlier[0])
            model.mark_sent(PARTITION, read_earlier[1])
            call = ("report", PARTITION, Status(checked_ms=0))
        assert getattr(store, call[0])(*call[1:]) == getattr(model, call[0])(*call[1:])
        assert store.head(PARTITION) == model.head(PARTITION)
        assert store.shards(PARTITION, shards) == model.shards(PARTITION, shards)
        assert set(store.shard_ids(PARTITION, "a")) == set(model.shard_ids(PARTITION, "a"))
        assert store.expired(PARTITION, 60_000, 2) == model.expired(PARTITION, 60_000, 2)
        due = [{entry[:2] for entry in each.unsent(PARTITION)} for each in (store, model)]
        assert due[0] == due[1]


def test_keys_page_in_order_whatever_they_hold(store):
    writes = {(key, window): b"x" for key in KEYS for window in (0, 1000)}
    store.checkpoint(PARTITION, 0, head(1), writes)
    store.report(PARTITION, Status(checked_ms=0))
    catalog, paged = Catalog(store), []
    while page := catalog.keys("items", "", paged[-1] if paged else None, 3):
        paged += page
    assert paged == sorted(KEYS)
    assert catalog.keys("items", "a\0", None, 9) == ["a\0", "a\0\0", "a\0\1"]


@pytest.mark.parametrize("role", ["head", "shards", "names"])
def test_an_evicted_key_is_damage_and_nothing_is_written_over_it(store, role):
    store.checkpoint(PARTITION, 0, head(1), {("a", None): b"x"})
    with store.connection.use() as client:
        client.delete(getattr(store.keys(PARTITION), role))
    with pytest.raises(DamagedError, match="partition 0 of stream items"):
        store.head(PARTITION)
    assert not store.checkpoint(PARTITION, store.version(PARTITION), head(2), {("a", None): b"y"})


def test_a_full_redis_refuses_a_checkpoint_whole_and_risky_settings_are_reported(
    pipeline, tmp_path
):
    with RedisServer(tmp_path) as server, redis.from_url(server.url) as admin:
        store = RedisStore(pipeline(brokers="unused", redis_url=server.url).config)
        assert store.connection.risks() == []
        store.checkpoint(PARTITION, 0, head(1), {("a", None): b"old"})
        admin.config_set("maxmemory", 1)
        with pytest.raises(UnavailableError, match="maxmemory"):
            store.checkpoint(PARTITION, 1, head(2), {("a", None): b"new"})
        assert (store.version(PARTITION), store.shards(PARTITION, [("a", None)])) == (1, [b"old"])

        admin.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lru", "appendonly", "no")
        evicts, forgets = store.connection.risks()
        assert "noeviction" in evicts
        assert "appendonly yes" in forgets
