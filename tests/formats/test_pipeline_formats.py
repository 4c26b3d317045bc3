"""What earlier releases stored must open whole. Add a fixture for a new format; change none."""

import json
from base64 import b64decode
from pathlib import Path

import pytest
import redis
from msgspec.structs import replace

from sketchpipe.app._query.service import QueryService
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.state import Emitted, PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.operators import loads
from sketchpipe.schemas.errors import RecordError
from sketchpipe.schemas.queries import Query
from sketchpipe.schemas.snapshots import ShardName, Snapshot
from support.simulation.bench import Bench
from support.stored_state import fill_redis

FIXTURE = json.loads((Path(__file__).parent / "pipeline_1.json").read_text())
KEY = "a\0:é"
STREAMS = pytest.mark.parametrize(
    ("stream", "value", "weight"), [("rows", [0, 1, 0], 30), ("items", "x", 5.5)]
)


def resumed_bench(stream):
    """Its log holds nothing of the five records that the fixture has counted."""
    bench = Bench(stream, size=2).delete_up_to(5)
    bench.kafka.ends[bench.source] = 5
    return bench


@STREAMS
def test_a_checkpoint_of_format_1_answers_and_counts_on(tmp_path, stream, value, weight):
    with RedisServer(tmp_path) as server, redis.from_url(server.url) as client:
        fill_redis(client, FIXTURE["redis"])
        bench = resumed_bench(stream)
        bench.store = RedisStore(replace(bench.config, redis_url=server.url))
        summary = QueryService(bench.config, bench.store).answer(Query(stream=stream, keys=(KEY,)))
        assert (summary["count"], summary["total_weight"]) == (4, weight)

        bench.restart().send(KEY, value).work()
        assert bench.counts() == bench.subscriber_counts() == {KEY: 5, "unsent": 1}


@STREAMS
def test_snapshots_and_checkpoint_records_of_format_1_open_and_restore(stream, value, weight):
    bench = resumed_bench(stream).delete_up_to(4)
    for record in FIXTURE["snapshots"]:
        name, body = ShardName.from_bytes(record["key"].encode()), b64decode(record["value"])
        if name.stream == stream:
            snapshot = Snapshot.from_bytes(body)
            assert (snapshot.shard, snapshot.offset) == ((stream, KEY, 0, None), 4)
            assert loads(snapshot.sketch).total_weight == weight
            bench.kafka.snapshots.append(Emitted(name, int(record["version"]), body))
    for record in FIXTURE["markers"]:
        bench.kafka.checkpoint_records[PartitionId(*json.loads(record["key"]))] = record[
            "value"
        ].encode()
    restore(bench.job())
    assert bench.send(KEY, value).work().counts() == {KEY: 5}


def test_a_snapshot_of_a_later_format_is_refused_by_its_number():
    snapshot = Snapshot.from_bytes(b64decode(FIXTURE["snapshots"][0]["value"]))
    with pytest.raises(RecordError, match="format is 2"):
        Snapshot.from_bytes(replace(snapshot, format=2).to_bytes())
