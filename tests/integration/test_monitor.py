"""A monitor in real workers, on Kafka and Redis."""

import asyncio
import json
import time

import numpy as np
import pytest

from sketchpipe.app._kafka.cluster import Cluster, stream_topic
from sketchpipe.app.client import AsyncClient, QueryError
from sketchpipe.schemas._text import iso_time
from support.topics import bare_producer, read_topic
from support.waiting import until

MINUTE = 60_000
SETTINGS = """
[kafka]
session_timeout = "6s"
[streams.rows]
window = "1m"
center = true
partitions = 3
[streams.rows.monitor]
baseline = "1h"
[streams.items]
"""
ODD = "odd\x1b[2J"


def test_an_alert_fires_and_resolves_across_a_kill(pipeline):
    made, rng = pipeline(SETTINGS), np.random.default_rng(0)
    config, start = made.config, int(time.time() - 3600) // 60 * MINUTE
    Cluster(config).ensure([stream_topic(config, config.streams["rows"])])
    producer = bare_producer(made)

    def send(windows, shift=0):
        """The last partition stays empty."""
        for window in windows:
            for key in ("a", "b", ODD):
                for partition in range(2):
                    rows = rng.normal(shift * (key == ODD), 1, (40, 4)).tolist()
                    at = start + window * MINUTE + 30_000
                    producer.produce(
                        config.topic("rows"), json.dumps(rows), key, partition, timestamp=at
                    )
        assert producer.flush(30) == 0

    def alerts(count):
        def enough():
            found = made.get("/v1/streams/rows/alerts")[1].get("alerts", [])
            return len(found) >= count and found

        return until(enough, f"{count} alerts")

    send(range(20))
    send(range(20, 23), shift=2)
    first = made.start_worker()
    (fired,) = alerts(1)
    assert (fired["key"], fired["state"], fired["moved"]) == (ODD, "firing", ["mean"])
    assert fired["since"] == iso_time(start + 20 * MINUTE)
    changes = made.client().changes("rows")
    assert (changes["keys"][0]["key"], changes["keys"][0]["drifted"]) == (ODD, True)
    assert (len(changes["keys"]), changes["judged_until"]) == (3, iso_time(start + 22 * MINUTE))
    assert made.client().changes("rows", "b", via="kafka")["keys"][0]["count"] == 80
    assert [stream["monitor"] for stream in made.client().streams()] == [True, False]
    until(lambda: b'drifting_keys{stream="rows"} 1.0' in made.get("/metrics")[1], "the metric")
    top = made.cli("changes", "rows", "--limit", "1").stdout.splitlines()[-1]
    assert (top.split()[0], top.split()[-1]) == ("firing", "odd\\x1b[2J")
    for ask in (made.client().changes, made.client().alerts):
        with pytest.raises(QueryError, match=r"\[streams.items.monitor\]"):
            ask("items")

    send(range(23, 40))
    first.kill()
    made.start_worker()
    resolved, same = alerts(2)
    assert same == fired
    assert (resolved["id"], resolved["reason"]) == (fired["id"], "recovered")
    assert resolved["until"] == iso_time(start + 25 * MINUTE)
    records = read_topic(made, "alerts")
    assert {record.key() for record in records} == {ODD.encode()}
    assert json.loads(records[-1].value()) == resolved

    # What a crash before the acknowledgement would add, and what another program might.
    for value in (records[0].value(), b"not JSON"):
        producer.produce(config.topic("alerts"), value)
    assert producer.flush(30) == 0

    async def ask():
        async with AsyncClient(made.config) as client:
            return await client.alerts("rows", ODD), await client.alerts("rows", "a")

    assert [each["alerts"] for each in asyncio.run(ask())] == [[resolved, fired], []]
    assert "resolved (recovered)" in made.cli("alerts", "rows").stdout.splitlines()[1]

    send(range(40, 43), shift=2)
    assert alerts(3)[0]["state"] == "firing"
    assert made.cli("reset", "rows", "--key", ODD, "--yes").returncode == 0
    assert alerts(4)[0]["reason"] == "reset"
    assert {each["key"] for each in made.client().changes("rows")["keys"]} == {"a", "b"}
    assert made.cli("reset", "rows", "--yes").returncode == 0
    assert made.client().changes("rows")["keys"] == []
