"""Snapshots that run late: their order, their budget, and restoring from them."""

from itertools import count

import pytest

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._engine.schedule import Schedule
from sketchpipe.app._recovery.reset import reset_keys
from sketchpipe.app._recovery.restore import restore
from support.simulation.bench import Bench


def one_at_a_time(bench):
    return Emitter(bench.store, bench.kafka, step_shards=1)


def sent(bench):
    return "".join(record.name.key for record in bench.kafka.snapshots)


def restored(bench):
    bench.store.data = {}
    restore(bench.job())
    counts = bench.work().counts()
    assert bench.store.head(bench.partition).skipped == 0
    return counts


def test_the_longest_due_goes_first_and_a_busy_key_holds_back_no_round():
    bench = Bench()
    for key in "cabc":
        bench.send(key, "x").work(emit=False)
    for _ in range(4):
        # A new emitter each time, as after a restart.
        step = one_at_a_time(bench).step(bench.partition)
        bench.send("c", "x").work(emit=False)
    assert (sent(bench), step.finished, step.due) == ("cab", True, 1)
    assert bench.kafka.marker(bench.partition).offset == 4


@pytest.mark.parametrize("steps", range(12))
def test_restore_is_exact_wherever_the_snapshots_have_come_to(steps):
    bench = Bench()
    emitter = one_at_a_time(bench)
    for turn in range(12):
        bench.send("a", "x").send("bcd"[turn % 3], "x").work(emit=False)
        if turn < steps:
            emitter.step(bench.partition)
    assert restored(bench) == {"a": 12, "b": 4, "c": 4, "d": 4}


def test_a_round_ends_with_a_marker_though_a_window_expires_unsent():
    bench = Bench(window="1m", retention="1m")
    bench.send("a", "x", timestamp=0).send("b", "x", "x", timestamp=0).work(emit=False)
    emitter = one_at_a_time(bench)
    emitter.step(bench.partition)
    bench.send("a", "x", timestamp=1000).send("c", "x", timestamp=120_000).work(emit=False)
    assert emitter.step(bench.partition).finished
    assert (sent(bench), bench.kafka.marker(bench.partition).offset) == ("a", 3)
    assert restored(bench.delete_up_to(3)) == {("c", 120_000): 1}
    assert bench.subscriber_counts() == {("c", 120_000): 1}


def test_a_key_that_is_reset_during_a_round_stays_gone():
    bench = Bench().send("a", "x").send("b", "x").work()
    bench.send("a", "x").send("b", "x").work(emit=False)
    one_at_a_time(bench).step(bench.partition)
    reset_keys(bench.job(), ["b"])
    assert restored(bench) == {"a": 2}


def test_a_refused_snapshot_holds_back_the_marker_and_no_other_snapshot():
    bench = Bench().send("a", "x").send("b", "x").send("c", "x").work(emit=False)
    publish = bench.kafka.publish

    def refuse_a(records):
        publish([record for record in records if record.name.key != "a"])
        return {record.name: "too large" for record in records if record.name.key == "a"}

    bench.kafka.publish, emitter = refuse_a, one_at_a_time(bench)
    assert emitter.emit(bench.partition).problems == ("too large",)
    assert (sent(bench), bench.kafka.markers) == ("bc", {})
    bench.kafka.publish = publish
    assert emitter.emit(bench.partition).problems == ()
    assert (sent(bench), bench.kafka.marker(bench.partition).offset) == ("bca", 3)


def scheduled(keys, seconds, pace):
    """Each step takes 0.1 s of work."""
    bench = Bench()
    for key in range(keys):
        bench.send(str(key), "x")
    bench.work(emit=False)
    work = count(step=0.1)
    schedule = Schedule(bench.config, one_at_a_time(bench), lambda: bench.now, work.__next__)
    for _ in range(10 * seconds):
        bench.now += 0.1
        schedule.advance({bench.partition: 0}, pace)
    return bench, schedule


@pytest.mark.parametrize(("pace", "share"), [(Pace.KEEPING_UP, 1 / 4), (Pace.BEHIND, 1 / 16)])
def test_snapshots_keep_to_their_share_while_records_come(pace, share):
    bench, schedule = scheduled(keys=100, seconds=20, pace=pace)
    assert len(bench.kafka.snapshots) == pytest.approx(share * 20 / 0.1, abs=1)
    assert schedule.steps[bench.partition].due == pytest.approx(100 - share * 20 / 0.1, abs=2)
    assert schedule.drain({bench.partition: 0}, seconds=9) == 0
    assert len(bench.subscriber_counts()) == 100


def test_an_idle_worker_gives_them_all_its_time():
    bench, schedule = scheduled(keys=100, seconds=11, pace=Pace.IDLE)
    assert (len(bench.kafka.snapshots), schedule.steps[bench.partition].due) == (100, 0)


def test_a_stop_leaves_what_it_has_no_time_for_to_the_next_worker():
    bench, schedule = scheduled(keys=10, seconds=0, pace=Pace.IDLE)
    assert schedule.drain({bench.partition: 0}, seconds=-1) > 0
    assert len(bench.kafka.snapshots) < 10
    assert len(bench.restart().work().subscriber_counts()) == 10
