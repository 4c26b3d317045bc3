"""Exactly once, under seeded schedules of faults.

Replay one with SKETCHPIPE_TEST_SEEDS=17, or run more with SKETCHPIPE_TEST_SEEDS=0:20000.
"""

import logging
import os
from collections import Counter

import pytest

from sketchpipe.schemas.errors import ConflictError
from support.simulation.world import World


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


def seeds():
    first, _, end = os.environ.get("SKETCHPIPE_TEST_SEEDS", "0:200").partition(":")
    return range(int(first), int(end or int(first) + 1))


@pytest.mark.timeout(300 + 2 * len(seeds()))
def test_every_record_counts_once_under_any_schedule():
    faults = Counter()
    for seed in seeds():
        world = World(seed)
        try:
            world.run()
        except Exception as error:
            error.add_note(f"seed {seed}, after: {'; '.join(world.trace)}")
            raise
        faults += world.faults
    print(dict(faults))
    if len(seeds()) >= 100:
        expected = {"crash", "lost reply", "outage", "freeze", "rebalance", "dropped batch"}
        expected |= {"older Redis", "empty Redis", "restore", "fold", "upgrade", "election"}
        expected |= {"leaderless", "unreadable", "silent", "transaction", "dead letters refused"}
        assert expected == set(faults)


def test_a_redis_that_goes_back_twice_past_an_expiry_can_be_restored():
    World(3633).run()


def test_a_seed_replays_the_same_schedule():
    first, second = World(7), World(7)
    first.run()
    second.run()
    assert first.trace == second.trace
    assert first.store.data == second.store.data


def test_without_the_version_check_records_are_miscounted():
    def miscounts(seed):
        try:
            World(seed, check_version=False).run()
        except AssertionError as error:
            return str(error).startswith(("the count of key", "a snapshot of"))
        except ConflictError:
            return False  # Restore noticed the damage first.

    assert any(map(miscounts, range(30)))


def test_a_replaced_worker_does_not_build_on_a_total_that_redis_later_loses():
    World(1125).run()
