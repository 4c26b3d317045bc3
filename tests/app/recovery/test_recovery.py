"""Lost records, lost or damaged state, changed settings, reset and restore, step by step."""

import pytest
from msgspec.structs import replace

from sketchpipe.app._recovery.reset import reset_keys, reset_stream
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConflictError
from support.simulation.bench import Bench

PARTITION = PartitionId("items", 0)
SOURCE = Source("bench.items", 0)


def test_a_partition_stops_when_retention_has_passed_its_checkpoint():
    bench = Bench().send("a", "x", "x").work()
    bench.send("a", "lost", "lost", "lost", "kept").delete_up_to(5)
    bench.work()
    assert "the 3 records at offsets 2 to 4" in bench.problem()
    assert 'on_data_loss = "skip"' in bench.problem()
    assert bench.counts() == {"a": 2}

    bench.restart(on_data_loss="skip").work()
    assert bench.problem() is None
    assert bench.counts() == {"a": 3}
    assert bench.store.head(PARTITION).skipped == 3


def test_records_of_a_re_created_topic_are_not_mixed_in_even_past_the_old_offset():
    bench = Bench().send("a", "old").work()
    bench.recreate_topic().send("a", "new", "new", "new").work()
    assert "was re-created" in bench.problem()
    assert bench.counts() == {"a": 1}

    bench.restart(on_data_loss="skip").work()
    assert bench.counts() == {"a": 4}
    assert bench.store.head(PARTITION).recreations == 1


def test_an_empty_redis_is_noticed_by_a_new_worker_from_the_checkpoint_record_alone():
    bench = Bench().send("a", "x", "x").work()
    bench.store.data, bench.kafka.commits = {}, {}
    bench.restart().work()
    assert "sketchpipe restore" in bench.problem()
    assert bench.store.head(PARTITION) is None


def test_restore_needs_no_record_that_the_snapshots_cover():
    bench = Bench().send("a", "x", "x").send("b", "y").work()
    bench.send("a", "z").delete_up_to(3)
    bench.store.data = {}
    (restored,) = restore(bench.job())
    assert (restored.shards, restored.offset) == (2, 3)
    assert bench.work().counts() == {"a": 3, "b": 1}
    assert restore(bench.job()) == []


def test_restore_leaves_out_what_a_snapshot_past_the_checkpoint_record_covers():
    bench = Bench().send("a", "x").send("b", "x").work()
    checkpoint_records = dict(bench.kafka.checkpoint_records)
    bench.send("a", "x").send("b", "x").work()
    # The worker died after the first snapshot of its second round.
    bench.kafka.checkpoint_records, bench.kafka.snapshots = (
        checkpoint_records,
        bench.kafka.snapshots[:-1],
    )
    bench.store.data = {}
    restore(bench.job())
    assert bench.send("a", "x").restart().work().counts() == {"a": 3, "b": 2}


def test_an_older_redis_is_replayed_and_emits_nothing_older_meanwhile():
    bench = Bench().send("a", "x").work()
    backup = bench.store.backup()
    bench.send("a", "x", "x", "x").work()
    emitted = len(bench.kafka.snapshots)
    bench.store.data = backup
    engine = bench.restart().worker.engine
    engine.tick()
    engine.take(bench.worker.consumer.fetch(SOURCE, 2))  # The first is the last one counted.
    engine.checkpoint()
    bench.worker.emit()
    assert (bench.counts(), len(bench.kafka.snapshots)) == ({"a": 2}, emitted)
    assert bench.work().counts() == bench.subscriber_counts() == {"a": 4}


def test_an_older_redis_beyond_retention_waits_for_restore_even_if_skipping_is_allowed():
    bench = Bench(on_data_loss="skip").send("a", "x").work()
    backup = bench.store.backup()
    bench.send("a", "x", "x").work().delete_up_to(3)
    bench.store.data = backup
    assert "sketchpipe restore" in bench.work().problem()
    restore(bench.job())
    assert bench.work().counts() == {"a": 3}
    assert bench.store.head(PARTITION).skipped == 0


def test_restore_refuses_snapshots_that_fall_short_and_changes_nothing():
    bench = Bench().send("a", "x").work().send("a", "x", "x").work()
    bench.kafka.snapshots.pop()
    bench.store.data = {}
    with pytest.raises(ConflictError, match="2 fewer items"):
        restore(bench.job())
    assert bench.store.head(PARTITION) is None
    restore(bench.job(), partial=True)
    assert bench.work().counts() == {"a": 1}
    assert bench.store.head(PARTITION).skipped == 2


def test_a_damaged_shard_is_named_and_takes_no_more_while_other_keys_go_on():
    bench = Bench().send("a", "x").send("b", "x").work()
    shards = bench.store.data["shards", PARTITION]
    shards["a", None] = replace(shards["a", None], tail=b"\x91\xa1y", tail_count=2)
    # A tail grows unread, so the damage shows when the shard's next snapshot is made.
    bench.restart().send("a", "x").work()
    assert "key 'a' of stream items (partition 0) is damaged" in bench.problem()
    damaged = shards["a", None]
    bench.send("a", "x").send("b", "x").work()
    assert shards["a", None] == damaged
    assert bench.subscriber_counts() == {"a": 1, "b": 2}
    ((*_, offset, reason),) = bench.kafka.dead_letters
    assert (offset, reason) == (3, bench.problem())

    restore(bench.job())
    assert bench.work().counts() == {"a": 3, "b": 2}
    assert bench.problem() is None


def test_other_settings_are_refused_until_a_reset():
    bench = Bench(size=8).send("a", "x").work().restart(size=16).work()
    assert "size was 8 and is now 16" in bench.problem()
    assert "sketchpipe reset items" in bench.problem()
    reset_stream(bench.job(), from_beginning=False)
    assert bench.send("b", "x").work().counts() == bench.subscriber_counts() == {"b": 1}


def test_reset_from_the_beginning_counts_again_and_fences_the_running_worker():
    bench = Bench().send("a", "x", "x").work().send("a", "x")
    bench.worker.engine.take(bench.worker.consumer.fetch(SOURCE, 9))
    assert reset_stream(bench.job(), from_beginning=True) == 1
    assert bench.subscriber_counts() == {}
    assert bench.work().counts() == bench.subscriber_counts() == {"a": 3}


def test_a_key_that_was_reset_stays_gone_after_a_restore():
    bench = Bench().send("a", "x").send("b", "x").work()
    assert reset_keys(bench.job(), ["a"]) == 1
    assert bench.subscriber_counts() == {"b": 1}
    bench.store.data = {}
    restore(bench.job())
    assert bench.work().counts() == {"b": 1}


def test_a_stale_snapshot_sent_late_is_followed_by_the_newest_again():
    bench = Bench().send("a", "x")
    bench.work(emit=False)
    listed = bench.store.round(PARTITION, 9)
    (stale,) = bench.store.read(PARTITION, listed.shards)
    bench.work().send("a", "x").work()
    bench.kafka.snapshots.append(bench.kafka.snapshots[0])
    bench.store.mark_sent(PARTITION, {("a", None): stale.stamp}, listed)
    bench.work()
    assert bench.kafka.snapshots[-1] == bench.kafka.snapshots[1]


def test_memory_follows_the_budget_and_not_the_number_of_keys():
    bench = Bench()
    bench.config = replace(bench.config, limits=Limits(memory=200_000))
    for key in range(2000):
        bench.send(f"key{key}", "x")
    held = []

    def measure(point):
        caches = [partition.shards for partition in bench.worker.engine.owned.values()]
        held.append(sum(cache.changed_bytes + cache.clean_bytes for cache in caches))

    bench.hook = measure
    assert len(bench.restart().work().counts()) == 2000
    assert 50_000 < max(held) <= 200_000


def test_a_missing_snapshot_that_a_newer_one_hid_is_reported_after_the_replay():
    bench = Bench().send("a", "x", "x").send("b", "x").work()
    checkpoint_records = dict(bench.kafka.checkpoint_records)
    bench.send("b", *"xxxxx").work()
    bench.kafka.checkpoint_records = checkpoint_records
    bench.kafka.snapshots = [record for record in bench.kafka.snapshots if record.name.key == "b"]
    bench.store.data = {}
    restore(bench.job())
    assert bench.work().counts() == {"b": 6}
    assert bench.store.head(PARTITION).skipped == 2


def test_an_older_redis_is_noticed_after_the_groups_offsets_have_expired():
    bench = Bench().send("a", "x").work()
    backup = bench.store.backup()
    bench.send("a", "x", "x").work().delete_up_to(3)
    bench.store.data, bench.kafka.commits = backup, {}
    assert "sketchpipe restore" in bench.restart().work().problem()


def test_a_stopped_partition_still_emits_what_it_had_checkpointed():
    bench = Bench().send("a", "x").work(emit=False).send("a", "lost", "kept").delete_up_to(2)
    assert "is stopped" in bench.restart().work().problem()
    assert bench.subscriber_counts() == {"a": 1}


def test_a_partition_that_fails_at_every_try_never_looks_healthy():
    def fail(point):
        if point == "before peek":
            raise RuntimeError("always")

    bench = Bench("rows").send("a", [1])
    bench.hook = fail
    engine = bench.restart().work().worker.engine
    confirmed = dict(engine.watch.confirmed)
    bench.now += 20
    engine.tick()
    assert bench.partition in engine.owned
    assert "always" in bench.problem()
    assert engine.watch.confirmed == confirmed


def test_a_late_owner_takes_no_shard_from_a_checkpoint_that_is_not_its_own():
    bench = Bench(size=1).work()
    late, backup = bench.worker, bench.store.backup()
    bench.restart().send("a", ["x"] * 9000).work()
    late.engine.take(late.consumer.fetch(SOURCE, 9))
    bench.store.data = backup
    bench.now += 1
    late.engine.checkpoint()
    assert bench.work().counts() == {"a": 9000}
