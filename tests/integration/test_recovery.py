"""Lost records and lost state on real servers, and the commands that deal with them."""

import base64
import json

import pytest
import redis
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from sketchpipe.app._kafka.cluster import Cluster, stream_topic
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from support.topics import read_topic, send, stream_state, summary, wait_for_records
from support.waiting import until
from support.workers import metric

ONE_PARTITION = "[streams.items]\npartitions = 1\n"


def warning(made, words):
    def found():
        return next(
            (w for w in stream_state(made, "items").get("warnings", ()) if words in w), None
        )

    return until(found, f"a warning with {words!r}")


def delete_records(made, below):
    admin = AdminClient({"bootstrap.servers": made.brokers})
    for future in admin.delete_records([TopicPartition(f"{made.name}.items", 0, below)]).values():
        future.result(30)


def counted(made, expected, query=""):
    def count():
        return made.get(f"/v1/streams/items/summary?{query}")[1].get("count")

    until(lambda: count() == expected, f"a count of {expected}")


def wait_for_checkpoint_record(made, offset):
    def offsets():
        return [json.loads(m.value())["offset"] for m in read_topic(made, "checkpoints")]

    until(lambda: offset in offsets(), f"snapshots up to offset {offset}")


def edit_config(made, old, new):
    made.config_path.write_text(made.config_path.read_text().replace(old, new))


@pytest.mark.apache
def test_deleted_records_and_a_re_created_topic_stop_the_partition_until_told_to_go_on(
    pipeline, caplog
):
    made = pipeline(ONE_PARTITION + 'on_data_loss = "stop"')
    worker = made.start_worker()
    send(made, "items", ["a"] * 10)
    counted(made, 10)
    worker.stop()
    send(made, "items", ["b"] * 10)
    delete_records(made, below=17)
    worker = made.start_worker()
    assert 'on_data_loss = "skip"' in warning(made, "7 records at offsets 10 to 16")
    assert summary(made, "items")["count"] == 10
    until(lambda: "7 records" in worker.log_text(), "the log")
    for via in ("http", "kafka"):
        caplog.clear()
        assert made.client().sketch("items", via=via).count == 10
        assert "7 records" in caplog.text
    status = made.cli("status")
    assert (status.returncode, "7 records" in status.stdout) == (3, True)
    assert 'partition_stopped{partition="0",stream="items"} 1.0' in made.get("/metrics")[1].decode()

    worker.stop()
    edit_config(made, '"stop"', '"skip"')
    worker = made.start_worker()
    counted(made, 13)
    assert summary(made, "items")["skipped"] == 7
    until(lambda: metric(worker, "sketchpipe_skipped_records_total") == 7, "the metric")

    worker.stop()
    edit_config(made, '"skip"', '"stop"')
    made.start_worker()
    admin = AdminClient({"bootstrap.servers": made.brokers})
    admin.delete_topics([f"{made.name}.items"])[f"{made.name}.items"].result(30)
    until(lambda: f"{made.name}.items" not in admin.list_topics(timeout=9).topics, "the deletion")
    Cluster(made.config).ensure([stream_topic(made.config, made.config.streams["items"])])
    send(made, "items", ["c"] * 30)
    warning(made, "was re-created")
    assert summary(made, "items")["count"] == 13
    assert made.cli("reset", "items", "--from-beginning", "--yes").returncode == 0
    counted(made, 30)


@pytest.mark.apache
def test_an_older_redis_heals_by_itself_and_an_empty_one_is_restored_exactly(pipeline):
    made = pipeline(ONE_PARTITION)
    worker = made.start_worker()
    client = redis.from_url(made.redis_url)
    send(made, "items", ["a"] * 10, "first")
    counted(made, 10)
    backup = {key: client.dump(key) for key in client.keys(f"{made.name}:*")}
    send(made, "items", ["b"] * 20, "second")
    wait_for_checkpoint_record(made, 30)
    with client.pipeline() as rollback:
        rollback.delete(*client.keys(f"{made.name}:*"))
        for key, dump in backup.items():
            if dump is not None:
                rollback.restore(key, 0, dump)
        rollback.execute()
    until(lambda: "Redis has gone back to offset 10" in worker.log_text(), "the worker to notice")
    counted(made, 30)

    delete_records(made, below=30)
    client.delete(*client.keys(f"{made.name}:*"))
    send(made, "items", ["c"] * 5, "first")
    warning(made, "sketchpipe restore")
    status, body = made.get("/v1/streams/items/summary?key=first")
    assert (status, "sketchpipe restore" in body["error"]) == (503, True)
    result = made.cli("restore")
    assert "Restored partition 0 of stream items" in result.stdout, result.stderr
    counted(made, 35)
    top = {entry["item"]: entry["estimate"] for entry in summary(made, "items")["items"]}
    assert top == {"a": 10, "b": 20, "c": 5}
    until(lambda: not summary(made, "items")["warnings"], "the warning to clear")


@pytest.mark.apache
def test_reset_moves_a_stream_to_a_topic_with_fewer_partitions(pipeline):
    made = pipeline("[streams.items]\npartitions = 3")
    worker = made.start_worker()
    send(made, "items", ["old"], partition=2)
    counted(made, 1)
    worker.stop()
    edit_config(made, "partitions = 3", f'partitions = 1\ntopic = "{made.name}.smaller"')
    result = made.cli("reset", "items", "--yes")
    assert "wrote 1 tombstone." in result.stdout, result.stderr
    made.start_worker()
    send(made, "items", ["new", "new"])
    counted(made, 2)
    assert summary(made, "items")["warnings"] == []


def test_changed_settings_are_refused_and_reset_asks_first_and_writes_tombstones(pipeline):
    made = pipeline('[kafka]\nsession_timeout = "6s"\n[streams.items]\nsize = 8')
    worker = made.start_worker()
    send(made, "items", ["x"], "keep")
    send(made, "items", ["x"], "drop")
    counted(made, 2)
    with made.client().subscribe("items") as snapshots:

        def subscriber_has(*keys):
            until(
                lambda: (snapshots.catch_up(), snapshots.keys("items"))[1] == list(keys), str(keys)
            )

        subscriber_has("drop", "keep")
        assert made.cli("reset", "items", "--key", "drop", input="n\n").returncode == 1
        assert summary(made, "items")["count"] == 2
        assert made.cli("reset", "items", "--key", "drop", input="y\n").returncode == 0
        assert made.get("/v1/streams/items/keys")[1]["keys"] == ["keep"]
        subscriber_has("keep")

        worker.stop()
        edit_config(made, "size = 8", "size = 16")
        refusal = made.cli("worker", "--http", "127.0.0.1:0")
        assert refusal.returncode == 1
        assert "size was 8 and is now 16" in refusal.stderr
        assert "sketchpipe reset items" in refusal.stderr
        assert made.cli("reset", "items", "--yes").returncode == 0
        subscriber_has()
    made.start_worker()
    send(made, "items", ["y"], "keep")
    counted(made, 1)
    assert summary(made, "items")["size"] == 16


def test_a_damaged_shard_is_named_in_answers_and_dead_letters_until_it_is_restored(pipeline):
    made = pipeline('[kafka]\nsession_timeout = "6s"\n[streams.items]')
    worker = made.start_worker()
    send(made, "items", ["x"], "hurt", partition=0)
    send(made, "items", ["x"], "well", partition=0)
    counted(made, 2)
    worker.stop()
    store = RedisStore(made.config)
    with store.connection.use() as client:
        client.hset(store.keys(PartitionId("items", 0)).shards, b"hurt\0\0", b"rubbish")
    worker = made.start_worker()
    send(made, "items", ["x"], "hurt", partition=0)
    until(lambda: metric(worker, "sketchpipe_damaged_shards"), "its snapshot to show the damage")
    send(made, "items", ["\x1b[31m"], "hurt", partition=0)
    send(made, "items", ["x"], "well", partition=0)
    wait_for_records(made, "items", 5)
    assert summary(made, "items", "key=well")["count"] == 2
    status, body = made.get("/v1/streams/items/summary")
    assert (status, "key 'hurt'" in body["error"]) == (500, True)
    assert store.read(PartitionId("items", 0), [("hurt", None)])[0].sketch == b"rubbish"

    listed = made.cli("dead-letters").stdout
    assert "items: partition 0, offset 3, key 'hurt'" in listed
    letter = json.loads(made.cli("dead-letters", "--json", "--stream", "items").stdout)
    assert "is damaged" in letter["reason"]
    assert json.loads(base64.b64decode(letter["value_base64"])) == "\x1b[31m"

    assert "as it was damaged" in made.cli("restore", "items").stdout
    counted(made, 2, "key=well")
    counted(made, 3, "key=hurt")
