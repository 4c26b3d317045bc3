"""Tracked streams in the worker's core: settings, repeats, dead letters, restore and reset."""

import pytest

from sketchpipe.app._engine.tracking import threshold_of
from sketchpipe.app._recovery.reset import reset_keys
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._tools.survey.trial import run_trial
from sketchpipe.operators.tracking import Protocol, Threshold, site_for
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError
from support.simulation.bench import Bench

TRACKED = {"protocol": "p2", "epsilon": 0.1, "sites": 2}
ITEMS, ROWS = (Protocol(kind, "p2", 0.1, 2) for kind in ("items", "rows"))


def packed(reports):
    return [report.to_bytes() for report in reports]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"protocol": "p2", "sites": 2}, "protocol needs epsilon"),
        ({"sites": 2}, "sites needs protocol"),
        (TRACKED | {"protocol": "p5"}, "choose from p1"),
        (TRACKED | {"protocol": "p4"}, "p4 is for items only"),
        (TRACKED | {"epsilon": 1e-9}, "at least 0.002"),
        (TRACKED | {"window": "1h"}, "no one window"),
        (TRACKED | {"size": 9}, "epsilon decides"),
        (TRACKED | {"center": True}, "does not know the mean"),
        (TRACKED | {"row_field": "x"}, "holds sites' reports"),
        (TRACKED | {"anomaly_threshold": 3}, "never sees most rows"),
        (TRACKED | {"algorithm": "varopt"}, "only chooses rows"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_reason(settings, reason):
    with pytest.raises(ConfigError, match=reason):
        parse_config({"streams": {"rows": settings}})


def test_a_report_that_is_repeated_after_a_restart_counts_once():
    bench, site = Bench(**TRACKED), site_for(ITEMS, 0)
    first = packed(site.update(["a"] * 100))
    bench.send("k", *first, *first).work().restart()
    bench.send("k", *first, *packed(site.update(["b"]) + site.flush())).work()
    assert bench.counts() == bench.subscriber_counts() == {"k": 101}
    assert bench.store.head(bench.partition).count == 101
    (snapshot,) = bench.kafka.newest().values()
    assert 101 / 1.05 <= Threshold.from_bytes(threshold_of(snapshot.body)).weight <= 101


def test_what_is_not_a_report_of_the_stream_is_a_dead_letter():
    bench = Bench("rows", **TRACKED)
    good, wider = site_for(ROWS, 0).update([1, 2]), site_for(ROWS, 1).update([1, 2, 3])
    other = site_for(Protocol("rows", "p2", 0.5, 2), 2).update([1, 2])
    bench.send("k", *packed(good), [1, 2], *packed(wider + other)).work()
    reasons = {offset: reason for _, _, offset, reason in bench.kafka.dead_letters}
    assert "is tracked" in reasons[1]
    assert "wrong dimension" in reasons[2]
    assert "epsilon 0.5" in reasons[3]
    assert bench.counts() == {"k": 1}
    sample = [bench.kafka.records[bench.source]]
    trial = run_trial(bench.config.streams["rows"], bench.config.limits, sample, None)
    assert (trial.counted, trial.rejected) == (1, 3)


def test_a_restore_rebuilds_coordinators_and_their_memory_of_sites():
    bench, site = Bench(**TRACKED), site_for(ITEMS, 0)
    first = packed(site.update(["a"] * 10))
    bench.send("k", *first).work()
    bench.send("k", *first, *packed(site.update(["a"] * 20))).work(emit=False)
    bench.store = type(bench.store)()
    restore(bench.job())
    bench.restart().work()
    assert bench.counts() == {"k": 30}
    assert bench.store.head(bench.partition).count == 30


def test_too_many_sites_are_noted_until_they_flush_or_their_key_is_reset():
    bench, sites = Bench(**TRACKED), [site_for(ITEMS, n) for n in range(3)]
    for site, count in zip(sites, (100, 1, 1), strict=True):
        reports = packed(site.update(["a"] * count))
        bench.send("k", *reports).send("other", *reports)
    assert bench.work().store.head(bench.partition).crowded == {"k": 3, "other": 3}
    bench.send("k", *packed(sites[0].flush())).work()
    assert bench.store.head(bench.partition).crowded == {"other": 3}
    reset_keys(bench.job(), ["other"])
    assert not bench.store.head(bench.partition).crowded
