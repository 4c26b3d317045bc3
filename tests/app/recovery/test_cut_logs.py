"""A log that was cut, and has since grown past the checkpoint again."""

import pytest

from support.simulation.bench import Bench


def cut_and_refilled(new_epoch, **settings):
    bench = Bench(**settings).send("old", *["x"] * 500).work()
    bench.kafka.cut(bench.source, 100, new_epoch)
    return bench.send("new", *["x"] * 1000)


@pytest.mark.parametrize("new_epoch", [True, False])
def test_it_stops_a_worker_that_starts(new_epoch):
    bench = cut_and_refilled(new_epoch).restart().work()
    assert f"was cut at offset {100 if new_epoch else 499} or before" in bench.problem()
    assert bench.work().counts() == {"old": 500}
    assert bench.restart().work().counts() == {"old": 500}


def test_it_stops_a_worker_that_reconnects():
    bench = cut_and_refilled(True).work()
    assert "was cut at offset 100" in bench.problem()
    assert bench.counts() == {"old": 500}


def test_with_skip_the_records_that_took_their_place_are_counted():
    bench = cut_and_refilled(True, on_data_loss="skip").restart().work()
    assert (bench.counts(), bench.problem()) == ({"old": 500, "new": 1000}, None)
    assert bench.store.head(bench.partition).recreations == 1


@pytest.mark.parametrize("how", ["compaction", "retention", "election"])
def test_what_is_no_cut_stops_nothing(how):
    bench = Bench().send("old", "x", "y").work()
    if how == "compaction":
        bench.kafka.records[bench.source].pop()
    elif how == "retention":
        bench.delete_up_to(2)
    else:
        bench.kafka.cut(bench.source, 2)
    bench.send("new", "x").restart().work()
    assert (bench.counts(), bench.problem()) == ({"old": 2, "new": 1}, None)
