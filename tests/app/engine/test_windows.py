from dataclasses import replace

import pytest

from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.stored import Stored
from support.simulation.bench import Bench

MINUTE = 60_000
START = 1_600_000_020_000  # A whole minute, years before the bench's clock.


def windowed(stream="items", **settings):
    return Bench(stream, window="1m", retention="3m", **settings)


def at(minutes):
    return START + int(minutes * MINUTE)


def reasons(bench):
    return [letter[3] for letter in bench.kafka.dead_letters]


def test_old_data_replays_and_a_late_record_goes_to_its_own_window():
    bench = windowed()
    for minutes in (0, 0.99, 2, 1, 0.5):
        bench.send("a", "x", timestamp=at(minutes))
    assert bench.work().counts() == {("a", at(0)): 3, ("a", at(1)): 1, ("a", at(2)): 1}


def test_expiry_follows_the_streams_time_and_writes_tombstones():
    bench = windowed().send("a", "x", timestamp=at(0)).send("b", "x", timestamp=at(1)).work()
    assert len(bench.send("b", "x", timestamp=at(3.99)).work().counts()) == 3
    bench.send("b", "x", timestamp=at(4)).work()
    kept = {("b", at(1)): 1, ("b", at(3)): 1, ("b", at(4)): 1}
    assert bench.counts() == bench.subscriber_counts() == kept

    bench.store.data = {}
    restore(bench.job())
    assert bench.work().counts() == kept


@pytest.mark.parametrize("in_one_batch", [True, False])
def test_a_record_past_the_retention_is_dead_lettered_however_it_is_batched(in_one_batch):
    bench = windowed()
    for minutes in (10, 6.9, 7):
        bench.send("a", "x", timestamp=at(minutes))
        if not in_one_batch:
            bench.work()
    assert bench.work().counts() == {("a", at(7)): 1, ("a", at(10)): 1}
    (reason,) = reasons(bench)
    assert "too late: its timestamp is 2020-09-13T12:33:54Z" in reason


def test_a_record_from_the_future_expires_nothing():
    bench = windowed()
    now_ms = int(bench.now * 1000)
    bench.send("a", "x", timestamp=now_ms)
    bench.send("a", "x", timestamp=now_ms + 50 * MINUTE)
    bench.send("a", "x", timestamp=now_ms + 10**9).send("a", "x", timestamp=-1)
    assert bench.work().counts() == {("a", now_ms): 1, ("a", now_ms + 50 * MINUTE): 1}
    future, missing = reasons(bench)
    assert "too far in the future" in future
    assert "no timestamp" in missing


@pytest.mark.parametrize("bad", [b"{oops", [1, 2, 3]])
def test_a_dead_letter_expires_nothing(bad):
    bench = windowed("rows").send("a", [1, 2], timestamp=at(0)).work()
    bench.send("a", bad, timestamp=at(1000)).send("a", [1, 2], timestamp=at(0))
    assert bench.work().counts() == {("a", at(0)): 2}
    assert len(reasons(bench)) == 1


def test_restore_goes_ahead_though_a_window_expires_while_it_reads():
    bench = windowed().send("a", "x", timestamp=at(0)).send("b", "x", timestamp=at(2)).work()
    bench.store.data["shards", bench.partition]["b", at(2)] = Stored(b"", b"damaged")
    later = iter([at(4)])

    def history():
        for moment in later:
            bench.send("a", "x", timestamp=moment).work()
        return bench.kafka.history()

    restore(replace(bench.job(), history=history))
    assert bench.work().counts() == {("b", at(2)): 1, ("a", at(4)): 1}
    assert bench.store.head(bench.partition).skipped == 0


def test_an_idle_partition_expires_with_the_others_but_a_lagging_one_keeps_its_own_time():
    bench = windowed().send("idle", "x", timestamp=at(0)).work()
    first, bench.source = bench.source, Source("bench.items", 1)
    bench.worker.engine.assign([first, bench.source])
    bench.send("busy", "x", "x", timestamp=at(30))
    bench.source = first
    bench.send("idle", "x", timestamp=at(1))
    engine = bench.worker.engine
    engine.tick()
    engine.take(bench.worker.consumer.fetch(Source("bench.items", 1), 9))
    engine.checkpoint()
    engine.checkpoint()
    assert bench.counts() == {("idle", at(0)): 1}
    assert bench.work().counts() == {}
    assert reasons(bench) == []


def test_a_key_whose_windows_have_all_expired_leaves_nothing_behind():
    bench = windowed("rows").send("gone", [1, 2], timestamp=at(0)).work()
    bench.send("stays", [1], timestamp=at(9)).work()
    assert bench.store.data["dims", "rows"] == {"stays": 1}


@pytest.mark.parametrize(
    "moment",
    [
        1_600_000_021,
        1_600_000_021.5,
        1_600_000_021_500,
        "1600000021",
        "2020-09-13T14:27:01+02:00",
        "2020-09-13 12:27:01",
    ],
)
def test_time_field_takes_iso_8601_and_epoch_seconds_or_milliseconds(moment):
    bench = windowed(time_field="meta.at").send("a", {"item": "x", "meta": {"at": moment}})
    assert bench.work().counts() == {("a", START): 1}


def test_an_unreadable_time_is_named():
    bench = windowed(time_field="at").send("a", {"item": "x", "at": "noon"}, {"item": "x"}).work()
    assert [
        "'noon' is not ISO 8601" in reasons(bench)[0],
        "'at' is missing" in reasons(bench)[1],
    ] == [True, True]


@pytest.mark.parametrize("batch", [1, 3, 100])
@pytest.mark.parametrize("before", [0, 10])
@pytest.mark.parametrize("strays", [1, 4])
def test_a_few_records_of_today_expire_nothing_of_last_year(batch, before, strays):
    if strays > 1 and not before:
        before = 2
    bench = Bench(window="1h", retention="30d")
    today = int(bench.now * 1000)
    last_year = today - 365 * 86_400_000
    times = [last_year] * before + [today] * strays + [last_year + 1] * 10
    for number, time_ms in enumerate(times, 1):
        bench.send("k", "x", timestamp=time_ms)
        if number % batch == 0:
            bench.work()
    assert sum(bench.work().counts().values()) == len(times)
    assert reasons(bench) == []

    bench.send("k", *"xxxxx", timestamp=today).work()
    assert sum(bench.counts().values()) == strays + 5
