"""Ranges of time and anomalies, through a real worker."""

import json
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from sketchpipe.app.client import NotFoundError, QueryError
from support.topics import bare_producer, read_topic, send, summary, wait_for_records
from support.waiting import until

HOUR_MS = 3_600_000
START_MS = 1_767_225_600_000  # 2026-01-01T00:00:00Z


def test_every_way_of_asking_takes_a_range_and_expiry_frees_redis(pipeline):
    made = pipeline('[streams.items]\nwindow = "1h"\nretention = "4h"\n[streams.rows]')
    made.start_worker()
    for hour in range(4):
        send(
            made, "items", ["x"] * 2**hour, partition=hour, timestamp=START_MS + hour * HOUR_MS + 5
        )
    wait_for_records(made, "items", 15)
    answer = summary(made, "items", "since=2026-01-01T02:30:00+01:00&until=2026-01-01T03:00:00Z")
    covered = [answer[name] for name in ("count", "windows", "since", "until")]
    assert covered == [6, 2, "2026-01-01T01:00:00Z", "2026-01-01T03:00:00Z"]

    client, two = made.client(), datetime(2026, 1, 1, 2, tzinfo=UTC)
    assert client.summary("items", since=two, via="kafka")["count"] == 12
    assert client.sketch("items", until=two.timestamp()).count == 3
    printed = made.cli("query", "items", "--since", "2026-01-01T03:00Z").stdout
    assert "2026-01-01T03:00:00Z to 2026-01-01T04:00:00Z" in printed
    with pytest.raises(NotFoundError, match="in that range of time"):
        client.summary("items", since="15m")
    with pytest.raises(QueryError, match="since must be before until"):
        client.summary("items", since="1m", until="2m")
    with pytest.raises(QueryError, match="has no `window`"):
        client.summary("rows", since="1m")

    with client.subscribe("items") as snapshots:

        def subscriber_count(**span):
            snapshots.catch_up()
            return getattr(snapshots.sketch("items", "k", **span), "count", None)

        until(lambda: subscriber_count() == 15, "all snapshots")
        assert subscriber_count(since=two) == 12
        send(made, "items", ["now"] * 5, partition=0)  # Fewer would be taken for strays.
        until(lambda: subscriber_count() == 5, "tombstones from every partition")
    assert client.summary("items", since=timedelta(minutes=5))["count"] == 5
    assert client.summary("items")["shards"] == 1


def test_anomalies_reach_their_topic(pipeline):
    made = pipeline("[streams.rows]\nanomaly_threshold = 1\nanomaly_rank = 2")
    made.start_worker()
    rows = np.random.default_rng(0).normal(size=(1000, 4)) * [5, 5, 0.01, 0.01]
    rows[700] = [0, 0, 3, 4]
    made.client().send_rows("rows", rows, "pump")
    assert wait_for_records(made, "rows", 1)["anomalies"] == 1
    (message,) = read_topic(made, "anomalies")
    anomaly = json.loads(message.value())
    assert (message.key(), anomaly["index"], anomaly["row"]) == (b"pump", 700, [0, 0, 3, 4])
    assert anomaly["distance"] == pytest.approx(5, abs=0.01)


def test_the_commands_list_the_busiest_keys_and_a_timeline_of_coarsened_windows(pipeline):
    made = pipeline('[streams.items]\npartitions = 1\nwindow = "1m"\ncoarsen = { "10m" = "10m" }\n')
    made.start_worker()
    start, producer = (int(time.time()) // 600 - 6) * 600_000, bare_producer(made)
    for minute in range(40):
        key = "early\x1b" if minute < 25 else "late"
        send(made, "items", ["a"], key, producer, timestamp=start + minute * 60_000)
    wait_for_records(made, "items", 40)
    until(lambda: summary(made, "items")["windows"] == 22, "two long windows")

    assert made.cli("keys", "items").stdout.split() == ["early\\x1b", "late"]
    later = made.cli("keys", "items", "--since", start // 1000 + 1200, "--json", "--via", "kafka")
    assert json.loads(later.stdout) == {"keys": ["late", "early\x1b"], "counts": [15, 5]}
    assert "25" in made.cli("keys", "items", "--order", "count", "--limit", 1).stdout
    rows = made.cli("timeline", "items", "--points", 4).stdout.splitlines()
    assert [row.split()[2] for row in rows if row.strip().startswith("20")] == ["10"] * 4
    assert "without `retention`, Redis will grow by about" in made.cli("check").stdout
