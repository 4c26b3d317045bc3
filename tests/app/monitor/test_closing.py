"""Which windows are judged, and when: each whole, and only once all partitions have passed it."""

import pytest

from sketchpipe.app._monitor import judging, monitor
from sketchpipe.app._monitor.state import Baseline, decode
from sketchpipe.operators import loads
from support.monitoring import MINUTE, Monitored


def absorbed(made):
    baselines = made.own.tables["baselines"].items()
    return {key: loads(decode(stored, Baseline).sketch).count for key, stored in baselines}


def test_a_partition_that_is_hours_behind_holds_the_windows_open():
    made = Monitored(2, monitor={"baseline": "1d"})
    made.send("a", range(0, 300, 20)).send("a", range(0, 300, 20), partition=1).count()
    assert made.judge().judged() == 261
    behind = Monitored(2, monitor={"baseline": "1d"}).count()
    behind.send("a", range(0, 300, 20)).send("a", range(0, 300, 20), partition=1)
    engine, consumer = behind.worker.engine, behind.worker.consumer
    engine.take(consumer.fetch(behind.sources[0], 100))
    for counted in range(3, 16, 3):
        engine.take(consumer.fetch(behind.sources[1], 3))
        for _ in range(3):
            behind.now += 20
            engine.checkpoint()
            behind.judge()
        assert absorbed(behind) == {"a": 120 * (counted - 1)}
        assert (behind.monitor.gauges.delay_s > 0) == (counted < 15)


@pytest.mark.parametrize("earlier", [[], [0]], ids=["empty", "idle"])
def test_a_partition_with_nothing_to_read_is_passed_over_after_a_while(earlier):
    made = Monitored(2).send("a", range(5)).send("b", earlier, partition=1)
    assert made.count().judge().judged() == 0
    assert made.count().judge().judged() == 4


def test_a_partition_whose_records_come_late_but_steadily_is_waited_for():
    made = Monitored(2).send("a", range(20))
    for window in range(6):
        assert made.send("a", [window], partition=1).count().judge().judged() == window


@pytest.mark.parametrize("fault", ["silent", "unreadable", "leaderless"])
def test_a_partition_that_is_not_read_holds_the_windows_until_it_is(fault):
    made = Monitored(2).send("a", range(3)).work()
    getattr(made.kafka, fault).add(made.sources[1])
    made.send("a", range(3, 6)).send("a", range(3, 6), partition=1)
    assert made.work().judged() == 2
    getattr(made.kafka, fault).clear()
    assert (made.work().judged(), absorbed(made)) == (5, {"a": 60 * 7})


def test_delay_keeps_a_window_open_for_late_records():
    made = Monitored(monitor={"delay": "2m"}).send("a", range(4)).work()
    assert made.judged() == 1
    assert absorbed(made.send("a", [0, 1, 4]).work()) == {"a": 60 * 3}


@pytest.mark.parametrize("room", [5000, 2**24])
def test_every_key_is_judged_once_however_keys_and_partitions_are_paged(room, monkeypatch):
    monkeypatch.setattr(judging, "_BASELINES_BYTES", room)
    made = Monitored(3)
    keys = [f"k{number}" for number in range(40)]
    for number, key in enumerate(keys):
        for partition in range(number % 3 + 1):
            made.send(key, range(3), partition=partition)
    made.store.read_at_once = 5
    assert absorbed(made.work()) == {key: 120 * (n % 3 + 1) for n, key in enumerate(keys)}


def test_windows_that_expired_unjudged_are_passed_over_and_counted():
    made = Monitored(retention="5m").send("a", range(3)).work()
    made.send("a", range(3, 21)).work()
    assert (made.judged(), absorbed(made)) == (20, {"a": 60 * (2 + 5)})
    assert made.monitor.gauges.missed_s == 13 * 60


def test_a_baseline_outlasts_retention():
    made = Monitored(retention="3m")
    for window in range(23):
        made.send("a", [window], shift=2 * (window >= 20)).count().judge()
    assert (made.alerts(), made.position().missed_ms) == ([("a", "firing", 20, 22)], 0)


def test_a_coarsened_window_is_judged_whole_unless_part_of_it_was_judged():
    made = Monitored(coarsen={"5m": "5m"}).send("a", range(3)).work()
    made.send("a", range(3, 23)).count().count().count().judge()
    assert (made.judged(), made.position().missed_ms) == (22, 3 * MINUTE)
    assert absorbed(made) == {"a": 60 * (22 - 3)}


@pytest.mark.parametrize(
    ("settings", "kept"), [({"coarsen": {"5m": "5m"}}, 12), ({"retention": "5m"}, 5)]
)
def test_a_window_that_is_merged_or_expires_while_it_is_read_is_not_judged_in_part(settings, kept):
    made = Monitored(**settings).send("a", range(3)).count()
    sent = []

    def overtake(point):
        if point == "after scan" and not sent:
            sent.append(made.send("a", range(3, 13)).count().count().count())

    made.judge(made.new_monitor(overtake))
    assert (absorbed(made), made.position().missed_ms) == ({"a": 60 * kept}, 0)


def test_judging_waits_once_too_many_alerts_are_unsent(monkeypatch):
    monkeypatch.setattr(monitor, "MAX_UNSENT", 1)
    made = Monitored().send("a", range(20)).send("a", range(20, 30), shift=2).count()
    while made.monitor.step():
        pass
    assert (made.judged(), made.monitor.gauges.unsent) == (22, 1)
    assert made.judge().judged() == 29
