"""Sites, Kafka and a real worker as their coordinator."""

import contextlib
import os
import signal
import subprocess

import numpy as np
import pytest

from sketchpipe.app.client import Client, ConfigError, RecordError
from support.stack import SKETCHPIPE
from support.topics import read_topic, stream_state, summary
from support.waiting import until

SETTINGS = """
[kafka]
partitions = 2
session_timeout = "6s"
[streams.rows]
protocol = "p2"
epsilon = 0.1
sites = 3
[streams.items]
protocol = "p3"
epsilon = 0.2
sites = 1
[streams.plain]
"""


def counted(made, stream):
    return stream_state(made, stream).get("count", 0)


@pytest.mark.apache
def test_site_processes_are_counted_once_when_the_worker_is_killed_midway(pipeline):
    made = pipeline(SETTINGS)
    first = made.start_worker()
    random = np.random.default_rng(0)
    parts = np.rint(100 * random.normal(size=(3, 2, 20_000, 3)) @ random.normal(size=(3, 8)))

    def write(half):
        for site, part in zip(sites, parts[:, half], strict=True):
            np.savetxt(site.stdin, part, "%d", ",")
            site.stdin.flush()

    with contextlib.ExitStack() as running:
        command = [*SKETCHPIPE, "track", "rows", "-", "--key", "k", "--quiet-time", "never"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        sites = []
        for _ in parts:
            sites.append(subprocess.Popen(command, env=os.environ | made.env, **pipes))
            running.enter_context(sites[-1])
            running.callback(sites[-1].kill)
        write(0)
        until(lambda: counted(made, "rows") > 30_000, "the first halves")
        until(lambda: read_topic(made, "control"), "a threshold")
        os.kill(first.pid, signal.SIGKILL)
        made.start_worker(wait=False)
        write(1)
        told = [site.communicate(timeout=60)[0] for site in sites]
    assert all(text.startswith("Tracked 40,000 rows") for text in told)

    until(lambda: made.workers[-1].wait_ready(), "the second worker")
    until(lambda: counted(made, "rows") >= 120_000, "all rows")
    until(lambda: not summary(made, "rows")["tracking"]["active_sites"], "the last reports")
    rows, sketch = parts.reshape(-1, 8), made.client().sketch("rows", "k")
    assert (sketch.count, sketch.total_weight) == (120_000, np.square(rows).sum())
    error = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
    assert error <= sketch.error_bound <= 1e-6 * sketch.total_weight
    assert stream_state(made, "rows")["records"] < 1000


def test_a_site_follows_thresholds_flushes_when_quiet_and_survives_a_reset(pipeline):
    made = pipeline(SETTINGS)
    made.start_worker()
    client = made.client()
    with pytest.raises(RecordError, match="sketchpipe track"):
        client.send_rows("rows", [1.0])
    for refused in (made.cli("produce", "rows", "-", input="1,2\n"), made.cli("load", "rows")):
        assert "is tracked" in refused.stderr
    with pytest.raises(ConfigError, match="has no protocol"):
        client.site("plain")

    big, small = client.site("items", "k", quiet=None), client.site("items", "k", quiet=None)
    big.update(["a"] * 10_000)
    until(lambda: small._site._heard, "the threshold to reach the small site")
    small.update("b", [0.5])

    def holds_back():
        before = small.messages
        small.update("b", [0.5])
        return small.messages == before

    # From 38 items on, its own weight would let it hold some back.
    assert any(holds_back() for _ in range(30))
    warning = until(lambda: stream_state(made, "items")["warnings"], "the warning")[0]
    assert "has 2 active sites and `sites` is 1" in warning
    assert warning in summary(made, "items")["warnings"]
    assert "2 of 1 sites active" in made.cli("query", "items").stdout

    big.close()
    small.flush()
    assert made.cli("reset", "items", "--yes").returncode == 0
    assert read_topic(made, "control")[-1].value() is None
    # This one knows the stream only from the API.
    with Client(brokers=made.brokers, url=made.env["SKETCHPIPE_URL"], name=made.name) as bare:
        bare._streams.clear()
        quiet = bare.site("items", "k", quiet=0.2)
        quiet.update(["c"] * 100)
        quiet.update("c", [1e-6])
        until(lambda: counted(made, "items") == 101, "the quiet site's flush")
    assert summary(made, "items")["items"][0]["item"] == "c"
