"""The first release itself, taken from the git history, beside this one on real servers."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import redis

from support.topics import send, summary, wait_for_records
from support.waiting import until
from support.workers import metric

RELEASE = "5b7e106"
SETTINGS = """
[kafka]
partitions = 1
[streams.rows]
size = 2
window = "1h"
[streams.items]
"""
SUBSCRIBER = """
from sketchpipe.app.client import Client
import sketchpipe.app._core  # Only the first release has it.
with Client() as client, client.subscribe() as subscription:
    subscription.catch_up()
    print(*(subscription.sketch(stream, "k").count for stream in ("rows", "items")))
"""


@pytest.fixture
def release(tmp_path):
    """The environment in which Python imports it."""
    command = ["git", "-C", str(Path(__file__).parent.parent.parent), "archive", RELEASE]
    try:
        archive = subprocess.check_output([*command, "app", "operators", "schemas"])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and commit {RELEASE} in the history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tmp_path / "sketchpipe", filter="data")
    return {"PYTHONPATH": str(tmp_path)}


def start(made, env):
    kept, made.env = made.env, made.env | env
    try:
        return made.start_worker()
    finally:
        made.env = kept


def count_ten_more(made, total):
    send(made, "rows", [[1, 2, n] for n in range(10)], partition=0)
    send(made, "items", ["x"] * 10, partition=0)
    for stream in ("rows", "items"):
        wait_for_records(made, stream, total)
        assert summary(made, stream)["count"] == total


def stored(made):
    """All but the workers' reports of their own health."""
    with redis.from_url(made.redis_url) as client:
        names = [name for name in client.scan_iter(f"{made.name}:*") if b"status" not in name]
        return {name: client.dump(name) for name in names}


@pytest.mark.apache
def test_an_upgrade_keeps_everything_and_the_old_worker_then_stops_without_harm(pipeline, release):
    made = pipeline(SETTINGS)
    old = start(made, release)
    count_ten_more(made, 10)
    assert metric(old, "sketchpipe_snapshots_due") is None
    assert old.stop() == 0

    new = made.start_worker()
    count_ten_more(made, 20)
    assert new.stop() == 0
    env = os.environ | made.env | release
    printed = subprocess.check_output([sys.executable, "-P", "-c", SUBSCRIBER], env=env, text=True)
    assert printed.split() == ["20", "20"]

    before = stored(made)
    send(made, "items", ["x"] * 10, partition=0)
    old = start(made, release)
    until(lambda: metric(old, "sketchpipe_partition_stopped") == 2, "both partitions to stop")
    assert "has format 2 and this release reads 1" in old.log_text()
    old.stop()
    assert stored(made) == before

    # The way back is the old release's restore, and the way forward is open again after it.
    command = [sys.executable, "-P", "-m", "sketchpipe.app._cli", "restore"]
    subprocess.run(command, env=env, check=True, capture_output=True)
    send(made, "rows", [[0, 0, 1]] * 10, partition=0)
    old = start(made, release)
    count_ten_more(made, 40)
    assert old.stop() == 0
    made.start_worker()
    count_ten_more(made, 50)
