"""When an alert fires, and each way in which it resolves."""

import json

import pytest

from sketchpipe.app._monitor import history
from sketchpipe.app._monitor.state import Baseline, decode
from sketchpipe.app._recovery.reset import reset_keys, reset_stream
from sketchpipe.operators import loads
from support.monitoring import TABLES, Monitored


def baseline_of(made, key="a"):
    return decode(made.own.tables["baselines"][key], Baseline)


def firing(keys="a", **options):
    made = Monitored(**options)
    for key in keys:
        made.send(key, range(20)).send(key, range(20, 22), shift=2)
    made.send("quiet", range(23)).work()
    assert made.alerts() == [(key, "firing", 20, 22) for key in keys]
    return made


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"center": True, "size": 2},
        {"standardize": True},
        {"algorithm": "hashing", "size": 16},
        {"algorithm": "space-saving"},
        {"algorithm": "count-min"},
    ],
    ids=str,
)
def test_a_change_fires_and_resolves_and_stays_out_of_the_baseline(settings):
    made = Monitored(**settings).send("b", range(30), count=200).send("a", range(20), count=200)
    made.send("a", range(20, 24), shift=2, count=200).send("a", range(24, 30), count=200).work()
    assert made.alerts() == [("a", "firing", 20, 22), ("a", "recovered", 20, 26)]
    assert len({json.loads(alert)["id"] for alert in made.topic}) == 1
    assert loads(baseline_of(made).sketch).count == 200 * (20 + 4)
    assert not made.changes()["a"]["drifted"]
    assert made.changes()["a"]["since"] is None
    assert next(iter(made.changes(since=25, limit=1).values()))["since"] is not None
    assert made.changes(since=26)["a"]["since"] is None
    assert (list(made.changes("b")), made.changes(since=29)) == (["b"], {})


@pytest.mark.parametrize(("confirm", "alerts"), [(1, 2), (2, 0)])
def test_one_odd_window_alerts_only_if_confirm_is_1(confirm, alerts):
    made = Monitored(monitor={"confirm": confirm})
    made.send("a", range(20)).send("a", [20], shift=3).send("a", range(21, 25)).work()
    assert len(made.alerts()) == alerts
    assert loads(baseline_of(made).sketch).count == 60 * 23


def test_a_lasting_change_becomes_the_baseline_and_the_next_one_alerts():
    made = firing(monitor={"baseline": "15m"})
    made.send("a", range(22, 55), shift=2).send("a", range(55, 58)).work()
    assert made.alerts()[1:] == [("a", "accepted", 20, 35), ("a", "firing", 55, 57)]
    assert len({json.loads(alert)["id"] for alert in made.topic}) == 2


def test_a_key_that_falls_silent_resolves_and_is_forgotten():
    made = firing(monitor={"baseline": "15m"}).send("quiet", range(23, 40)).work()
    assert made.alerts()[1:] == [("a", "silent", 20, 37)]
    assert {key for table in TABLES for key in made.own.tables[table]} == {"quiet"}


def test_a_quiet_key_is_judged_over_longer_stretches():
    made = Monitored().send("a", range(100), count=10).send("rare", range(111), count=1)
    made.send("a", range(100, 111), shift=2, count=10).work()
    assert made.alerts() == [("a", "firing", 100, 110)]
    assert (made.changes()["a"]["count"], made.changes()["rare"]["count"]) == (50, 15)
    assert made.changes()["rare"]["learning"]


def test_the_baseline_trails_and_a_keys_state_stays_bounded():
    made, counts = Monitored(monitor={"baseline": "10m"}), []
    for first in range(0, 120, 3):
        made.send("a", range(first, first + 3)).count().judge()
        counts.append(loads(baseline_of(made).sketch).count // 60)
    assert (min(counts[5:]), max(counts)) == (10, 19)
    assert history.points(baseline_of(made).history) == 64


def test_a_step_in_the_cycle_alerts_only_the_first_time():
    made = Monitored()
    for hour in range(0, 180, 60):
        made.send("a", range(hour, hour + 30)).send("a", range(hour + 30, hour + 50), shift=2)
        made.send("a", range(hour + 50, hour + 60))
    assert made.work().alerts() == [("a", "firing", 30, 32), ("a", "recovered", 30, 52)]


def test_resetting_a_key_resolves_its_alert_alone():
    made = firing("ab")
    reset_keys(made.job(), ["a"], made.monitor.writer)
    assert made.alerts()[2:] == [("a", "reset", 20, 22)]
    assert [key for key, entry in made.work().changes().items()] == ["b", "quiet"]


def test_after_a_reset_from_the_beginning_the_same_change_alerts_under_a_new_id():
    made = firing()
    reset_stream(made.job(), True, made.monitor.writer)
    assert (made.alerts()[1:], made.changes()) == ([("a", "reset", 20, 22)], {})
    assert made.work().alerts()[2:] == [("a", "firing", 20, 22)]
    first, resolved, second = (json.loads(alert)["id"] for alert in made.topic)
    assert first == resolved != second


def test_a_key_that_comes_back_with_another_dimension_is_learned_anew():
    made = firing()
    reset_keys(made.job(), ["a"])  # As when its windows have expired.
    made.work().send("a", range(23, 28), dim=5).work()
    assert made.alerts()[1:] == [("a", "reset", 20, 24)]
    assert loads(baseline_of(made).sketch).dim == 5


@pytest.mark.parametrize("part", ["position", "baselines", "standings"])
def test_damaged_state_leaves_no_alert_firing_for_ever(part):
    made = firing()
    if part == "position":
        made.own.position = b"junk"
    else:
        made.own.tables[part]["a"] = b"junk"
    made.send("a", [22], shift=2).send("a", range(23, 28)).work()
    last = {alert["id"]: alert["state"] for alert in map(json.loads, made.topic)}
    assert (set(last.values()), made.judged()) == ({"resolved"}, 27)


@pytest.mark.parametrize(
    ("scores", "fired", "absorbed"),
    [
        ([0.7, 1.2], [("a", "firing", 20, 22)], 20),
        ([0.7, 0.1], [], 22),
        ([0.7, 0.7, 0.7], [], 20),
        ([0.7, 0.7, 0.7, 0.7], [], 24),
    ],
)
def test_doubtful_stretches_are_kept_apart_for_a_while(scores, fired, absorbed, monkeypatch):
    given = iter([0.0] * 19 + scores)
    monkeypatch.setattr(history, "scores", lambda *_: {"mean": next(given)})
    made = Monitored().send("a", range(21 + len(scores))).work()
    assert (made.alerts(), loads(baseline_of(made).sketch).count) == (fired, 60 * absorbed)
