"""A monitor's stored state, in every format."""

import json
from base64 import b64decode
from pathlib import Path

import pytest

from sketchpipe.app._monitor.state import Position, encode
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._store.monitors import RedisMonitorStore
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError
from support.monitoring import Monitored
from support.stored_state import fill_redis

FIXTURE = json.loads(Path(__file__).with_name("monitor_1.json").read_text())


def test_a_monitor_goes_on_from_format_1(redis_server):
    connection = Connection(Config(redis_url=redis_server.url))
    with connection.use() as client:
        fill_redis(client, FIXTURE["redis"])
        client.rpush("old:{s}:monitor:outbox", *map(b64decode, FIXTURE["outbox"]))
    made = Monitored(own=RedisMonitorStore(connection, "old", "s"), **FIXTURE["settings"])
    assert made.changes() == FIXTURE["changes"]

    made.send("firing", range(22, 26)).send("usual", range(22, 26), shift=3)
    made.send("quiet", [22], count=50).work()
    assert made.alerts() == [
        ("firing", "firing", 20, 22),
        ("firing", "recovered", 20, 24),
        ("usual", "firing", 22, 24),
    ]
    assert json.loads(made.topic[0])["id"] == json.loads(made.topic[1])["id"]
    assert made.changes()["quiet"]["count"] == 50 + 7


def test_a_later_format_is_refused_and_left_as_it_is():
    made = Monitored().send("a", range(3)).count()
    made.own.version, made.own.position = 1, encode(Position(format=2))
    with pytest.raises(DamagedError, match="run the release that wrote it"):
        made.judge()
    assert made.own.version == 1
