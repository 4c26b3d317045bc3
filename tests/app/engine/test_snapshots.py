"""Snapshots that run late: their order, their budget, and restoring from them."""

from dataclasses import replace
from itertools import count
from unittest import mock

import pytest

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._engine.schedule import Schedule
from sketchpipe.app._recovery.reset import reset_keys
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.stored import Stored
from sketchpipe.schemas.errors import UnavailableError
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
        step = (emitter := one_at_a_time(bench)).step(bench.partition)
        bench.send("c", "x").work(emit=False)
    assert (sent(bench), step.finished, emitter.backlogs[bench.partition].shards) == (
        "cab",
        True,
        1,
    )
    assert bench.kafka.checkpoint_record(bench.partition).offset == 4


@pytest.mark.parametrize("steps", range(12))
def test_restore_is_exact_wherever_the_snapshots_have_come_to(steps):
    bench = Bench()
    emitter = one_at_a_time(bench)
    for turn in range(12):
        bench.send("a", "x").send("bcd"[turn % 3], "x").work(emit=False)
        if turn < steps:
            emitter.step(bench.partition)
    assert restored(bench) == {"a": 12, "b": 4, "c": 4, "d": 4}


def test_a_round_ends_with_a_checkpoint_record_though_a_window_expires_unsent():
    bench = Bench(window="1m", retention="1m")
    bench.send("a", "x", timestamp=0).send("b", "x", "x", timestamp=0).work(emit=False)
    emitter = one_at_a_time(bench)
    emitter.step(bench.partition)
    bench.send("a", "x", timestamp=1000).send("c", "x", timestamp=120_000).work(emit=False)
    assert emitter.step(bench.partition).finished
    assert (sent(bench), bench.kafka.checkpoint_record(bench.partition).offset) == ("a", 3)
    assert restored(bench.delete_up_to(3)) == {("c", 120_000): 1}
    assert bench.subscriber_counts() == {("c", 120_000): 1}
    head = bench.store.head(bench.partition)
    assert (head.count, head.removed, bench.kafka.dead_letters) == (5, 4, [])


def test_a_key_that_returns_after_its_reset_is_sent_before_the_next_checkpoint_record():
    bench = Bench().send("a", *"x" * 10).work()
    reset_keys(replace(bench.job(), emit=lambda partition: None), ["a"])
    bench.store.round(bench.partition, 1)
    bench.send("a", "x").work(emit=False)
    emitter = one_at_a_time(bench)
    while not emitter.step(bench.partition).finished:
        pass
    assert restored(bench) == {"a": 1}


def test_a_round_with_a_damaged_shard_ends_though_a_send_failed():
    bench = Bench().send("a", "x").send("b", "x").work(emit=False)
    bench.store.data["shards", bench.partition]["b", None] = Stored(b"", b"damaged")
    emitter = Emitter(bench.store, bench.kafka)
    away = mock.patch.object(bench.kafka, "publish", side_effect=UnavailableError("away"))
    with away, pytest.raises(UnavailableError):
        emitter.step(bench.partition)
    assert emitter.backlogs[bench.partition].shards == 2
    steps = [emitter.step(bench.partition) for _ in range(2)]
    assert (sent(bench), steps[-1].damaged) == ("a", (("b", None),))


def test_a_stale_snapshot_of_another_sender_is_not_left_last():
    bench = Bench().send("a", "x").work(emit=False)
    old = bench.store.round(bench.partition, 1)
    (stale,) = bench.store.read(bench.partition, old.shards)
    bench.send("a", "x").work(emit=False)
    publish = bench.kafka.publish

    def overtaken(records):
        bench.kafka.publish = publish
        publish(records)
        publish([records[0]._replace(version=0)])
        bench.store.mark_sent(bench.partition, {("a", None): stale.stamp}, old)
        return {}

    bench.kafka.publish = overtaken
    one_at_a_time(bench).emit(bench.partition)
    assert [bool(record.version) for record in bench.kafka.snapshots] == [True, False, True]


def test_a_key_that_is_reset_during_a_round_stays_gone():
    bench = Bench().send("a", "x").send("b", "x").work()
    bench.send("a", "x").send("b", "x").work(emit=False)
    one_at_a_time(bench).step(bench.partition)
    reset_keys(bench.job(), ["b"])
    assert restored(bench) == {"a": 2}


def test_a_refused_snapshot_holds_back_the_checkpoint_record_and_no_other_snapshot():
    bench = Bench().send("a", "x").send("b", "x").send("c", "x").work(emit=False)
    publish = bench.kafka.publish

    def refuse_a(records):
        publish([record for record in records if record.name.key != "a"])
        return {record.name: "too large" for record in records if record.name.key == "a"}

    bench.kafka.publish, emitter = refuse_a, one_at_a_time(bench)
    assert emitter.emit(bench.partition).problems == ("too large",)
    assert (sent(bench), bench.kafka.checkpoint_records) == ("bc", {})
    bench.kafka.publish = publish
    assert emitter.emit(bench.partition).problems == ()
    assert (sent(bench), bench.kafka.checkpoint_record(bench.partition).offset) == ("bca", 3)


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


@pytest.mark.parametrize(("pace", "share"), [(Pace.KEEPING_UP, 1 / 4), (Pace.BEHIND, 1 / 40)])
def test_snapshots_keep_to_their_share_while_records_come(pace, share):
    bench, schedule = scheduled(keys=100, seconds=20, pace=pace)
    assert len(bench.kafka.snapshots) == pytest.approx(share * 20 / 0.1, abs=1)
    assert schedule.backlogs()[bench.partition].shards == pytest.approx(
        100 - share * 20 / 0.1, abs=2
    )
    assert schedule.drain({bench.partition: 0}, seconds=9)
    assert len(bench.subscriber_counts()) == 100


def test_an_idle_worker_gives_them_all_its_time():
    bench, schedule = scheduled(keys=100, seconds=11, pace=Pace.IDLE)
    assert (len(bench.kafka.snapshots), schedule.backlogs()[bench.partition].shards) == (100, 0)


def test_a_partition_with_a_shard_that_cannot_be_sent_starves_no_other():
    bench = Bench()
    first, second = bench.source, bench.source._replace(partition=1)
    bench.worker.engine.assign([first, second])
    bench.send("hurt", "x").work(emit=False)
    bench.store.data["shards", bench.partition]["hurt", None] = Stored(b"", b"damaged")
    work = count(step=1.0)
    schedule = Schedule(bench.config, one_at_a_time(bench), lambda: bench.now, work.__next__)
    for _ in range(60):
        for bench.source in (first, second):
            for key in "abc":
                bench.send(key, "x")
        bench.work(emit=False)
        schedule.advance(bench.worker.engine.versions(), Pace.KEEPING_UP)
    assert sum(record.name.partition for record in bench.kafka.snapshots) >= 15


def test_a_stop_leaves_what_it_has_no_time_for_to_the_next_worker():
    bench, schedule = scheduled(keys=10, seconds=0, pace=Pace.IDLE)
    assert not schedule.drain({bench.partition: 0}, seconds=-1)
    assert len(bench.kafka.snapshots) < 10
    assert len(bench.restart().work().subscriber_counts()) == 10
