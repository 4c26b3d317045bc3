"""Rebuilding `dims` and `partitions`, on a real Redis."""

import pytest

from sketchpipe.app._state.state import Head, PartitionId, Status
from sketchpipe.app._state.stored import Addition, Changes
from sketchpipe.app._store.checkpoints import RedisStore

NUMBERS = [0, 3, 70]


@pytest.fixture
def config(pipeline):
    return pipeline(brokers="unused").config


def count_rows(store, number, dims):
    partition, version = PartitionId("rows", number), store.version(PartitionId("rows", number))
    assert store.claim_dims("rows", dims) == dims
    added = {(key, None): Addition(bytearray(b"x"), 1, dim) for key, dim in dims.items()}
    head = Head(version=version + 1, offset=1, topic_id="t", settings={})
    store.checkpoint(partition, version, head, Changes(added=added))
    store.report(partition, Status(checked_ms=0))


def lose(store, *roles):
    with store.connection.use() as client:
        client.delete(*(store.stream_key("rows", role) for role in roles))


def test_lost_claims_are_rebuilt_from_every_partition(config):
    store = RedisStore(config)
    dims = {number: {f"{number}\0{n}": 2 + n % 5 for n in range(2500)} for number in NUMBERS}
    for number in NUMBERS:
        count_rows(store, number, dims[number])
    lose(store, "dims", "partitions")
    with store.connection.use() as client:
        client.set(store.keys(PartitionId("rows", 1)).head, "damage elsewhere stops nothing")
    wanted = {key: dim for some in dims.values() for key, dim in some.items()} | {"new": 99}
    assert RedisStore(config).claim_dims("rows", dict.fromkeys(wanted, 99)) == wanted


def test_claims_that_a_failover_took_back_are_rebuilt(config):
    store = RedisStore(config)
    count_rows(store, 0, {"early": 2})
    with store.connection.use() as client:
        replica = client.dump(store.stream_key("rows", "dims"))
        count_rows(store, 1, {"late": 3})
        client.restore(store.stream_key("rows", "dims"), 0, replica, replace=True)
    assert store.claim_dims("rows", {"early": 9, "late": 9}) == {"early": 2, "late": 3}


@pytest.mark.parametrize("reported", [False, True])
def test_a_lost_list_of_partitions_comes_back_whole(config, reported):
    store = RedisStore(config)
    for number in NUMBERS:
        count_rows(store, number, {"a": 2})
    lose(store, "partitions")
    if reported:
        store.report(PartitionId("rows", 3), Status(checked_ms=0))
    assert [partition.number for partition in store.partitions("rows")] == NUMBERS
