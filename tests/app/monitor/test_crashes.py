"""Whatever call a monitor dies at or is overtaken at, the same alerts and state come out."""

import copy
from itertools import count

import pytest

from sketchpipe.app._monitor.ports import Update
from sketchpipe.app._recovery.reset import reset_keys
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError
from support.monitoring import TABLES, Monitored
from support.redis_cluster import ClusterRig
from support.simulation.worker import Crash


def about_to_alert(own=None):
    """In the last closed window, one key fires and another resolves."""
    made = Monitored(own=own)
    made.send("a", range(20)).send("a", [20], shift=2).send("quiet", range(22), count=7)
    made.send("b\0é", range(18)).send("b\0é", [18, 19], shift=2).send("b\0é", [20]).work()
    made.topic.clear()
    return made.send("a", [21], shift=2).send("b\0é", [21, 22]).count()


def at_every_call(disturb):
    """Yields the stream after each run, which `disturb` met at another call."""
    made = about_to_alert()
    before = made.own
    for place in count():
        made.own, made.topic, calls = copy.deepcopy(before), [], count()
        made.monitor = made.new_monitor()

        def hook(point, place=place, calls=calls):
            if next(calls) == place:
                disturb(made)

        try:
            made.judge(made.new_monitor(hook))
        except Crash:
            made.judge()
        if next(calls) <= place:
            assert place > 30
            return
        yield made


def crash(made):
    raise Crash


@pytest.mark.parametrize("disturb", [crash, Monitored.judge], ids=["crash", "second owner"])
def test_no_alert_is_lost_and_a_repeat_is_the_same(disturb):
    expected, repeats = about_to_alert().judge(), 0
    assert expected.alerts() == [("a", "firing", 20, 22), ("b\0é", "recovered", 18, 22)]
    for made in at_every_call(disturb):
        assert list(dict.fromkeys(made.topic)) == expected.topic
        assert (made.own.tables, made.own.outbox) == (expected.own.tables, [])
        repeats += len(made.topic) > 2
    assert repeats


def test_a_key_that_is_reset_during_a_step_leaves_no_state_and_no_firing_alert():
    saved = {}

    def reset(made):
        saved.setdefault("data", made.store.backup())
        reset_keys(made.job(), ["a"], made.monitor.writer)

    for made in at_every_call(reset):
        assert not any("a" in made.own.tables[table] for table in TABLES)
        states = list(dict.fromkeys(state for key, state, *_ in made.alerts() if key == "a"))
        assert states in ([], ["firing", "reset"])
        made.store.data = copy.deepcopy(saved["data"])


def test_it_works_on_a_redis_cluster(tmp_path):
    with ClusterRig(tmp_path) as rig:
        connection = Connection(Config(redis_url=rig.url, redis_cluster=True))
        real, fake = about_to_alert(RedisMonitorStore(connection, "m", "s")), about_to_alert()
        assert real.judge().changes() == fake.judge().changes()
        assert real.topic == fake.topic != []


def test_redis_behaves_as_the_store_in_memory_does(redis_server):
    connection = Connection(Config(redis_url=redis_server.url))
    real, fake = about_to_alert(RedisMonitorStore(connection, "alike", "s")), about_to_alert()

    def state(made):
        own, keys = made.own, ["a", "b\0é", "quiet", "other"]
        tables = [own.read(table, keys) for table in TABLES[:3]]
        return own.overview(), tables, own.ranked(0, 9), own.silent(2**50, 9), own.unsent(9)

    for step in (
        lambda made: made.monitor.step(),
        lambda made: made.own.commit(1, 2, b"", Update(wipe=True)),
        lambda made: made.own.report("a problem"),
        lambda made: made.own.mark_sent(made.own.unsent(1) * 2),
        lambda made: made.monitor.writer.clear_keys(["quiet"]),
        lambda made: made.monitor.writer.clear(),
        lambda made: made.judge(),
    ):
        step(real), step(fake)
        assert state(real) == state(fake)
    assert real.topic == fake.topic != []

    with connection.use() as client:
        client.set("alike:{s}:monitor:seen", "something else")
    before = real.own.overview()
    with pytest.raises(DamagedError):
        real.own.commit(before.version, before.version + 1, b"", Update(alerts=[b"{}"]))
    assert real.own.overview() == before
