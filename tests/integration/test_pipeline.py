"""The main job, on real servers: topics in, checkpoints, snapshots out, queries merged."""

import io
import json
from collections import Counter

import msgpack
import numpy as np
import pytest
from confluent_kafka.admin import AdminClient, ConfigResource

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.operators import loads
from support.topics import bare_producer, read_topic, send, stream_state, summary, wait_for_records
from support.waiting import until
from support.workers import metric


def noisy_rows(count, dim=48, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, dim)) * np.geomspace(10, 0.1, dim)


def covariance_error(rows, matrix):
    return np.linalg.norm(rows.T @ rows - matrix.T @ matrix, 2)


def assert_true_of(rows, answer):
    assert answer["count"] == len(rows)
    assert answer["total_weight"] == pytest.approx((rows**2).sum(), rel=1e-9)
    matrix = np.array(answer["singular_values"])[:, None] * np.array(answer["components"])
    assert 0 < covariance_error(rows, matrix) <= answer["error_bound"]
    assert answer["error_bound"] <= answer["total_weight"] / 16


def assert_every_way_agrees(made, rows):
    client = made.client()
    by_http = summary(made, "rows", "key=spread&top=32")
    assert by_http["shards"] == 4
    assert_true_of(rows, by_http)
    assert_true_of(rows, client.summary("rows", "spread", top=32, via="kafka"))
    with client.subscribe("rows") as snapshots:

        def whole():
            snapshots.catch_up()
            return "spread" in snapshots.keys("rows") and (
                snapshots.sketch("rows", "spread").count >= len(rows)
            )

        until(whole, "the last snapshot")
        sketch = snapshots.sketch("rows", "spread")
    assert sketch.count == len(rows)
    assert covariance_error(rows, sketch.matrix()) <= sketch.error_bound


def spread(made, rows):
    producer = bare_producer(made)
    for partition in range(4):
        values = rows[partition::4].tolist()
        send(made, "rows", values, "spread", producer, partition=partition)


def test_one_key_over_all_partitions_is_exact_by_http_query_agent_and_snapshots(pipeline):
    made = pipeline()
    made.start_worker()
    rows = noisy_rows(4000)
    spread(made, rows)
    wait_for_records(made, "rows", len(rows))
    assert_every_way_agrees(made, rows)


@pytest.mark.apache
def test_kill_9_mid_stream_and_a_restart_change_nothing(pipeline):
    # With this interval only a stop takes a checkpoint, so the kill always loses records read.
    made = pipeline('checkpoint_interval = "1h"\n[kafka]\nsession_timeout = "6s"')
    rows = noisy_rows(6000)
    checkpointed, lost, unread = np.split(rows, 3)

    def start_reading(part):
        worker = made.start_worker()
        spread(made, part)
        until(lambda: metric(worker, "sketchpipe_shards_in_memory") == 4, "every partition's rows")
        return worker

    assert start_reading(checkpointed).stop() == 0
    worker = start_reading(lost)
    assert 0 < summary(made, "rows")["count"] <= len(checkpointed)
    worker.kill()
    spread(made, unread)
    made.config_path.write_text(made.config_path.read_text().replace('"1h"', '"200ms"'))
    made.start_worker()
    wait_for_records(made, "rows", len(rows))
    assert_every_way_agrees(made, rows)


def npy(array):
    np.save(out := io.BytesIO(), array)
    return out.getvalue()


def test_every_format_is_read_on_streams_of_one_worker(pipeline):
    rows = np.array([[1.0, 2.0, 3.0], [0.5, 0.0, -4.0]])
    values = {
        "json": rows.tolist(),
        "msgpack": [msgpack.packb(row) for row in rows.tolist()],
        "float32": [row.astype("<f4").tobytes() for row in rows],
        "float64": [row.tobytes() for row in rows],
        "npy": [npy(row) for row in rows],
        "text": [b"1,2,3", b"0.5, 0, -4"],
    }
    tables = "".join(f'[streams.{name}]\nformat = "{name}"\n' for name in values)
    made = pipeline(tables + '[streams.words]\nformat = "text"\nalgorithm = "misra-gries"')
    made.start_worker()
    for name, records in values.items():
        send(made, name, records, key=None)
    send(made, "words", [b"to", b"be", b"to", b"\xff"])
    for name in values:
        wait_for_records(made, name, 2)
        matrix = loads(made.get(f"/v1/streams/{name}/sketch?key=default")[1]).matrix()
        np.testing.assert_allclose(matrix.T @ matrix, rows.T @ rows, atol=1e-12)
    wait_for_records(made, "words", 4)
    top = {entry["item"]: entry["estimate"] for entry in summary(made, "words")["items"]}
    assert top == {"to": 2, "be": 1, "0xff": 1}


def test_bad_records_are_dead_lettered_with_their_reason_and_their_neighbours_count(pipeline):
    made = pipeline()
    made.start_worker()
    rows = [[1, 2], b"{oops", [3, 4], [1, 2, 3], b"[NaN, 1]", None, [5, 6]]
    send(made, "rows", rows, partition=0, headers=[("trace", b"t")])
    send(made, "items", ["a", {"item": "a", "weight": -1}, {"item": "b", "weight": 2.5}])
    state = wait_for_records(made, "rows", 7)
    wait_for_records(made, "items", 3)
    assert (state["records"], state["dead_letters"], state["tombstones"]) == (3, 3, 1)
    assert summary(made, "rows")["total_weight"] == 91
    assert summary(made, "items")["total_weight"] == 3.5
    letters = {m.value(): dict(m.headers()) for m in read_topic(made, "dead-letters")}
    reasons = {v: h["__connect.errors.exception.message"].decode() for v, h in letters.items()}
    assert len(reasons) == 4
    assert "not valid JSON" in reasons[b"{oops"]
    assert "wrong dimension: the row has 3 and key 'k' has 2" in reasons[b"[1, 2, 3]"]
    assert "NaN" in reasons[b"[NaN, 1]"]
    assert "negative weight" in reasons[b'{"item": "a", "weight": -1}']
    assert letters[b"{oops"]["trace"] == b"t"
    assert letters[b"{oops"]["__connect.errors.offset"] == b"1"
    assert letters[b"{oops"]["__connect.errors.topic"].decode() == f"{made.name}.rows"


def test_sigterm_checkpoints_emits_and_exits_0(pipeline):
    made = pipeline('checkpoint_interval = "1h"\nsnapshot_interval = "1h"')
    worker = made.start_worker()
    send(made, "items", [["a", "b", "a"]])

    def holds_a_shard():
        lines = made.get("/metrics")[1].decode().splitlines()
        return any(
            x.startswith("sketchpipe_shards_in_memory") and x.endswith(" 1.0") for x in lines
        )

    until(holds_a_shard, "the record to be read")
    assert stream_state(made, "items")["count"] == 0
    assert worker.stop() == 0
    (message,) = read_topic(made, "snapshots")
    snapshot = msgpack.unpackb(message.value())
    assert json.loads(message.key()) == [
        "items",
        "k",
        message_partition := snapshot["partition"],
        None,
    ]
    assert loads(snapshot["sketch"]).bounds("a") == (2, 2)
    assert Cluster(made.config).committed(f"{made.name}.items", message_partition)[0] == 1
    assert "ERROR" not in worker.log_text()


def test_queries_merge_one_key_several_a_prefix_or_all(pipeline):
    made = pipeline()
    made.start_worker()
    baskets = {"eu:a": ["x"], "eu:b": ["x", "y"], "us:a": ["z"] * 4, "eu": ["w"] * 8}
    for key, basket in baskets.items():
        send(made, "items", [basket], key)
    wait_for_records(made, "items", 4)
    for query, keys in {
        "key=eu": ["eu"],
        "key=eu:a&key=us:a&key=eu:a": ["eu:a", "us:a"],
        "prefix=eu:": ["eu:a", "eu:b"],
        "prefix=eu:&key=eu:b&key=eu": ["eu:a", "eu:b", "eu"],
        "": list(baskets),
    }.items():
        answer = summary(made, "items", query)
        exact = Counter(item for key in keys for item in baskets[key])
        assert {e["item"]: e["estimate"] for e in answer["items"]} == exact
        assert answer["keys"] == len(keys)

    first = made.get("/v1/streams/items/keys?limit=3")[1]
    second = made.get(f"/v1/streams/items/keys?limit=3&cursor={first['cursor']}")[1]
    assert (first["keys"] + second["keys"], second["cursor"]) == (sorted(baskets), None)
    assert made.get("/v1/streams/items/keys?prefix=us")[1]["keys"] == ["us:a"]

    send(made, "rows", [[1, 2]], "narrow")
    send(made, "rows", [[1, 2, 3]], "wide")
    wait_for_records(made, "rows", 2)
    for path, status, words in [
        ("rows/summary", 409, ["'narrow' has 2", "'wide' has 3"]),
        ("items/summary?key=nobody", 404, ["'nobody'"]),
        ("itmes/summary", 404, ["did you mean 'items'"]),
        ("items/summary?top=0", 400, ["top"]),
        ("items/summary?prefx=a", 400, ["did you mean 'prefix'"]),
        ("items/keys?cursor=%25", 400, ["cursor"]),
        ("items/nothing", 404, ["not found"]),
    ]:
        got, body = made.get(f"/v1/streams/{path}")
        assert got == status, body
        assert all(word in body["error"] for word in words), body
    assert made.get("/livez")[0] == made.get("/readyz")[0] == 200


def test_the_query_agent_answers_a_bare_producer_by_correlation_id(pipeline):
    made = pipeline()
    made.start_worker()
    send(made, "items", ["a"])
    wait_for_records(made, "items", 1)
    producer = bare_producer(made)
    requests = {
        "good": b'{"stream": "items", "keys": ["k"]}',
        "missing": b'{"stream": "items", "keys": ["no"]}',
        "garbled": b"[",
        "redirected": b'{"stream": "items", "reply_to": "elsewhere"}',
    }
    for name, request in requests.items():
        producer.produce(f"{made.name}.queries", request, name)
    assert producer.flush(30) == 0
    messages = until(lambda: len(m := read_topic(made, "replies")) >= 4 and m, "four replies")
    replies = {m.key().decode(): json.loads(m.value()) for m in messages}
    statuses = {reply["correlation_id"]: reply["status"] for reply in replies.values()}
    assert statuses == {"good": 200, "missing": 404, "garbled": 400, "redirected": 400}
    assert replies["good"]["result"]["count"] == 1


@pytest.mark.apache
def test_missing_topics_are_created_and_snapshots_are_compacted(pipeline):
    made = pipeline("[streams.rows]\npartitions = 3")
    made.start_worker()
    admin = AdminClient({"bootstrap.servers": made.brokers})
    topics = admin.list_topics(timeout=30).topics
    assert len(topics[f"{made.name}.rows"].partitions) == 3
    assert {f"{made.name}.{role}" for role in ("queries", "replies", "dead-letters")} <= set(topics)
    resource = ConfigResource("topic", f"{made.name}.snapshots")
    assert (
        admin.describe_configs([resource])[resource].result()["cleanup.policy"].value == "compact"
    )
