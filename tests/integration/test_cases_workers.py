"""Workers that come, go, crash and fall behind."""

import json

import numpy as np
import pytest

from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.operators import loads
from sketchpipe.schemas.snapshots import Snapshot
from support.topics import bare_producer, read_topic, send, summary, wait_for_records
from support.waiting import until
from support.workers import fetch, metric, owned, readiness, rss_mb

pytestmark = pytest.mark.apache

SHORT_SESSION = '[kafka]\nsession_timeout = "4s"\n'


def sparse_row(number, dim):
    """Small to send and slow to fold, with a weight of 1, 4 or 9."""
    return json.dumps({"indices": [number % dim], "values": [1 + number % 3], "dim": dim}).encode()


def test_totals_are_exact_after_adding_replacing_and_killing_workers_in_a_backlog(pipeline):
    made = pipeline(SHORT_SESSION + "[streams.rows]\n")
    first, catalog = made.start_worker(), Catalog(RedisStore(made.config))
    block = [sparse_row(number, 96) for number in range(3000)]
    # Nothing past an open transaction can be read. So however fast the workers are, each change
    # meets one part of the backlog just released and the later parts still waiting.
    parts = []
    for number in range(4):
        settings = {"transactional.id": f"{made.name}-{number}", "transaction.timeout.ms": 300_000}
        parts.append(part := bare_producer(made, **settings))
        part.init_transactions(60)
        part.begin_transaction()
        for partition in range(4):
            send(made, "rows", block * 2, "k", part, partition=partition)

    def counted():
        return sum(view.head.count for view in catalog.views("rows") if view.head)

    def release_a_part():
        before = counted()
        parts.pop(0).commit_transaction(60)
        until(lambda: counted() > before, "progress through the backlog")

    def add_worker():
        """Returns once it listens, which is before it has joined the group."""
        worker = made.start_worker(wait=False)
        worker.wait_until(lambda: fetch(worker, "/livez")[0] == 200, 90)
        return worker

    second = add_worker()
    release_a_part()
    until(lambda: owned(first) and owned(second), "both to have partitions")

    third = add_worker()
    release_a_part()
    assert first.stop() == 0
    until(lambda: owned(second) and owned(third), "both to have partitions")

    release_a_part()
    second.kill()
    assert counted() <= 72_000
    release_a_part()
    wait_for_records(made, "rows", 96_000)
    answer = summary(made, "rows")
    assert (answer["count"], answer["total_weight"]) == (96_000, 32_000 * (1 + 4 + 9))


def test_the_last_record_counts_once_after_three_idle_restarts(pipeline):
    made = pipeline("[streams.items]\npartitions = 1\n")
    worker = made.start_worker()
    send(made, "items", ["last"])
    wait_for_records(made, "items", 1)
    for _ in range(3):
        assert worker.stop() == 0
        worker = made.start_worker()
    # Once this is counted, so is whatever a restart made the worker read again.
    send(made, "items", ["probe"])
    until(lambda: len(summary(made, "items")["items"]) == 2, "the probe")
    assert [entry["estimate"] for entry in summary(made, "items")["items"]] == [1, 1]


def test_a_spare_worker_is_ready_answers_and_takes_over(pipeline):
    # Two partitions in all, the input's and the query topic's, for three workers.
    made = pipeline("[kafka]\npartitions = 1\n[streams.items]\n")
    workers = [made.start_worker(wait=False) for _ in range(3)]
    for worker in workers:
        worker.wait_ready()
    send(made, "items", ["a"])
    wait_for_records(made, "items", 1)
    (owner,) = until(lambda: len(found := list(filter(owned, workers))) == 1 and found, "one owner")
    for worker in workers:
        until(lambda worker=worker: readiness(worker) == 200, "readiness")
        assert json.loads(fetch(worker, "/v1/streams/items/summary")[1])["count"] == 1
    client = made.client()
    assert client.summary("items", via="kafka")["count"] == 1

    assert owner.stop() == 0
    send(made, "items", ["a"])
    until(lambda: client.summary("items", via="kafka", timeout=60)["count"] == 2, "a takeover")


def test_a_keys_last_snapshot_is_emitted_after_a_crash_with_no_more_records(pipeline):
    made = pipeline(f'snapshot_interval = "1h"\n{SHORT_SESSION}')
    worker = made.start_worker()
    send(made, "items", ["a", "a", "b"])
    wait_for_records(made, "items", 3)
    worker.kill()
    assert read_topic(made, "snapshots") == []
    made.config_path.write_text(made.config_path.read_text().replace('"1h"', '"300ms"'))
    made.start_worker()
    (message,) = until(lambda: read_topic(made, "snapshots"), "the snapshot")
    assert loads(Snapshot.from_bytes(message.value()).sketch).bounds("a") == (2, 2)


def test_a_large_backlog_takes_no_memory_in_an_outage_and_little_when_read(pipeline, tmp_path):
    backlog_mb, row = 600, np.ones(2500)
    records = backlog_mb * 10**6 // row.nbytes
    with RedisServer(tmp_path) as redis:
        made = pipeline(
            '[limits]\nmemory = "32MB"\n[streams.rows]\nformat = "float64"\nsize = 8\n',
            redis_url=redis.url,
        )
        worker = made.start_worker()
        idle_mb, seen_mb = rss_mb(worker), []
        redis.stop()
        until(lambda: "waiting" in worker.log_text(), "the worker to notice")
        producer = bare_producer(made, **{"queue.buffering.max.kbytes": 65536})
        for partition in range(4):
            send(made, "rows", [row.tobytes()] * (records // 4), "k", producer, partition=partition)
        until(lambda: readiness(worker) == 503, "the worker to say that it is not ready")
        assert rss_mb(worker) - idle_mb < 16

        def caught_up():
            seen_mb.append(rss_mb(worker))
            return (metric(worker, "sketchpipe_records_total") or 0) >= records

        redis.start()
        until(caught_up, "the backlog to be read", timeout=120)
        print(f"idle {idle_mb:.0f} MB, peak {max(seen_mb):.0f} MB")
        assert max(seen_mb) - idle_mb < backlog_mb / 3
        answer = summary(made, "rows")
        assert (answer["count"], answer["total_weight"]) == (records, records * len(row))
        assert worker.stop() == 0


@pytest.mark.parametrize("log_format", ["plain", "json"])
def test_the_log_holds_our_lines_alone_even_in_an_outage(pipeline, tmp_path, log_format):
    with RedisServer(tmp_path) as redis:
        made = pipeline(redis_url=redis.url)
        made.env["SKETCHPIPE_LOG_FORMAT"] = log_format
        worker = made.start_worker()
        redis.stop()
        until(lambda: "cannot reach Redis" in worker.log_text(), "the outage in the log")
        redis.start()
        worker.wait_ready()
        assert worker.stop() == 0
    lines = worker.log_text().splitlines()
    if log_format == "json":
        entries = [(e["level"].upper(), e["message"]) for e in map(json.loads, lines)]
    else:
        entries = [tuple(line.split(" ", 2)[1:]) for line in lines]
    assert {level for level, _ in entries} == {"INFO", "WARNING"}
    assert entries[0][1].startswith("serving rows, items on ")
    assert entries[-1][1].startswith("stopped")
    assert not any(mark in worker.log_text().lower() for mark in ("faust", "ƒaµs", "┌", "[^"))
