"""Listing anomalies, through a real worker and Kafka."""

import json
import time

import pytest

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app._kafka.recent import RecentRecords
from support.sensors import NAMES, sensors
from support.topics import bare_producer, read_topic, send, summary, wait_for_records


def test_the_route_and_the_command_list_anomalies_with_their_columns(pipeline):
    made = pipeline(
        f"[streams.pumps]\nrow_field = {NAMES}\nstandardize = true\nanomaly_threshold = 1\n"
        "partitions = 1\n[streams.rows]\nanomaly_quantile = 0.99\n[streams.items]"
    )
    made.start_worker()
    rows, faults = sensors(600)
    documents = [dict(zip(NAMES, row, strict=True)) for row in rows.tolist()]
    send(made, "pumps", documents, "north", timestamp=int(1000 * time.time()) - 7_200_000)
    send(made, "pumps", documents[:200], "south\x1b[2J")
    assert wait_for_records(made, "pumps", 800)["anomalies"] == 4
    assert summary(made, "pumps", "key=north")["scale"] == pytest.approx(rows.std(axis=0))
    scores = made.client().score("pumps", rows[198:200], "north", rank=2)
    assert scores.distance[0] < 1 < scores.distance[1] < 3
    # What a replay and another program would add.
    producer = bare_producer(made)
    for value in (read_topic(made, "anomalies")[-1].value(), b"not JSON", None):
        producer.produce(made.config.topic("anomalies"), value)
    assert producer.flush(30) == 0

    def listed(query="", stream="pumps"):
        status, body = made.get(f"/v1/streams/{stream}/anomalies?{query}")
        assert (status, body["warnings"]) == (200, [])
        return [(each["offset"], each["columns"][0]["name"]) for each in body["anomalies"]]

    north = [(row, NAMES[sensor]) for row, sensor in reversed(faults.items())]
    south = [(799, NAMES[faults[199]])]
    assert listed() == south + north
    assert listed("key=north&limit=2") == north[:2]
    assert listed("prefix=sou") == listed("since=1h") == south
    assert listed("until=1h") == north
    assert listed(stream="rows") == listed("key=west") == []
    for path, status, words in [
        ("items/anomalies", 400, "set its anomaly_quantile"),
        ("pump/anomalies", 404, "pumps"),
        ("pumps/anomalies?limit=0", 400, "limit"),
        ("pumps/anomalies?since=soon", 400, "since"),
    ]:
        answer = made.get(f"/v1/streams/{path}")
        assert (answer[0], words in answer[1]["error"]) == (status, True)

    printed = json.loads(made.cli("anomalies", "pumps", "--json").stdout)
    assert printed == made.get("/v1/streams/pumps/anomalies")[1]
    _, line = made.cli("anomalies", "pumps", "--limit", "1").stdout.splitlines()
    assert f"south\\x1b[2J: {south[0][1]} is " in line


def test_recent_records_come_newest_first_and_stop_at_their_limits(pipeline):
    config = (made := pipeline()).config
    cluster, topic = Cluster(config), config.topic("many")
    assert list(RecentRecords(config, cluster, topic)) == []
    cluster.ensure([TopicSpec(topic, 2, {})])
    producer = bare_producer(made)
    start_ms = int(1000 * time.time()) - 3000
    for n in range(3000):
        producer.produce(topic, b"%05d" % n, partition=n % 2, timestamp=start_ms + n)
    assert producer.flush(30) == 0

    def read(**limits):
        recent = RecentRecords(config, cluster, topic, **limits)
        return [int(record.value) for record in recent], recent.cut_short

    assert read() == (list(range(2999, -1, -1)), False)
    assert read(max_records=600) == (list(range(2999, 2399, -1)), True)
    numbers, cut_short = read(max_bytes=5 * 300)
    assert (numbers[:256], len(numbers), cut_short) == (list(range(2999, 2743, -1)), 300, True)


def test_an_answer_warns_of_a_column_that_swamps_the_rest(pipeline):
    made = pipeline(f"[streams.pumps]\nrow_field = {NAMES}\ncenter = true\npartitions = 1")
    made.start_worker()
    send(made, "pumps", [dict(zip(NAMES, row, strict=True)) for row in sensors(50)[0].tolist()])
    wait_for_records(made, "pumps", 50)
    warnings = " ".join(summary(made, "pumps", "top=100")["warnings"])
    assert "column 'pressure' holds 99." in warnings
    assert "top is 100, but" in warnings
