"""When silence is an obstacle, and whose word on a partition stands."""

from sketchpipe.app._state.ports import Source
from sketchpipe.schemas.errors import UnavailableError
from support.simulation.bench import Bench


def test_fetches_that_wait_in_a_backlog_are_no_obstacle_while_the_lag_is_true():
    bench = Bench().send("k", *["x"] * 100)
    engine = bench.worker.engine
    engine.tick()
    for batch in [bench.worker.consumer.fetch(bench.source, 5) for _ in range(10)]:
        bench.now += 2
        engine.take(batch)
        engine.watch.note_end(bench.source, 100, reading=False)
        assert not engine.watch.obstacles()
    bench.now += 10
    assert "has not been read" in engine.watch.obstacles()[bench.partition].message


def test_a_new_owner_leaves_the_last_status_until_it_knows_better():
    bench = Bench().send("k", "x").work().send("k", "x", "x").delete_up_to(2).work()
    assert "deleted" in bench.problem()
    watch = bench.restart().worker.engine.watch
    bench.now += 5
    watch.report_overdue()
    assert "deleted" in bench.problem()


def test_a_worker_that_was_not_told_of_a_rebalance_does_not_speak_for_the_new_owner():
    bench = Bench().send("k", "x").work()
    former = bench.worker.engine.watch
    former.begin_outage("cannot reach Kafka")
    bench.restart().work()
    former.report_overdue()
    assert bench.problem() is None
    bench.now += 5
    former.report_overdue()
    assert bench.problem() == "cannot reach Kafka"


def test_a_checkpoint_that_another_worker_forestalled_is_no_obstacle(caplog):
    bench = Bench().send("k", "x").work().send("k", "x")
    former = bench.worker
    former.engine.take(former.consumer.fetch(bench.source, 5))
    bench.restart().work()
    former.engine.checkpoint()
    assert "has changed: reloading it" in caplog.text
    assert (former.engine.watch.stopped, bench.counts()) == ({}, {"k": 2})


def test_an_outage_in_a_checkpoint_is_waited_for_once_and_not_for_each_partition():
    bench, tried = Bench(), []
    sources = [Source("bench.items", number) for number in range(3)]
    engine = bench.worker.engine
    engine.assign(sources)
    engine.tick()
    for source in sources:
        bench.source = source
        engine.take(bench.send("k", "x").worker.consumer.fetch(source, 5))

    def unreachable(partition, *_):
        tried.append(partition)
        raise UnavailableError("cannot reach Redis")

    bench.store.checkpoint = unreachable
    engine.checkpoint()
    assert (len(tried), engine.owned) == (1, {})
