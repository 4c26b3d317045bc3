"""`query` and `snapshots`, run as a user runs them."""

import json
import os
import signal
import socket
import subprocess

import pytest

from support.stack import SKETCHPIPE
from support.waiting import until


@pytest.fixture
def filled(pipeline):
    """A running pipeline whose snapshots are all out."""
    made = pipeline()
    made.start_worker()
    client = made.client()
    client.send_rows("rows", [[3, 0], [0, 4]], "site/a")
    client.send_rows("rows", [[0, 3]], "site/b")
    client.send_items("items", ["to", "be", "to", "\x1b[2J"], "\x1b]0;title\x07")
    with client.subscribe() as subscription:

        def all_out():
            subscription.catch_up()
            return len(subscription.keys("rows") + subscription.keys("items")) == 3

        until(all_out, "three keys' snapshots")
    return made


def output(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_query_prints_a_table_or_json_by_either_route(filled):
    for via in ("http", "kafka"):
        summary = json.loads(output(filled.cli("query", "rows", "--via", via, "--json")))
        assert (summary["count"], summary["keys"]) == (3, 2)
        assert summary["singular_values"] == pytest.approx([5, 3])
    text = output(filled.cli("query", "rows", "--key", "site/a", "--top", 1))
    assert text.splitlines()[-1].split()[:3] == ["1", "4", "64.00%"]
    text = output(filled.cli("query", "items"))
    assert ["1", "2", "2", "2", "to"] in [line.split() for line in text.splitlines()]
    assert "\\x1b[2J" in text
    missing = filled.cli("query", "rows", "--prefix", "nowhere")
    assert (missing.returncode, missing.stdout, missing.stderr.count("\n")) == (1, "", 1)


def test_snapshots_prints_the_topic_and_stops_at_its_end(filled):
    text = output(filled.cli("snapshots", "--from-beginning", "--exit", "--json"))
    counts = {line["key"]: line["count"] for line in map(json.loads, text.splitlines())}
    assert counts == {"site/a": 2, "site/b": 1, "\x1b]0;title\x07": 4}
    text = output(filled.cli("snapshots", "--from-beginning", "--exit", "--stream", "items"))
    _, line = text.splitlines()
    assert line.split()[2:] == ["4", "0", "items", "\\x1b]0;title\\x07"]


def test_snapshots_follows_line_by_line_and_leaves_quietly_on_ctrl_c(filled):
    with subprocess.Popen(
        [*SKETCHPIPE, "snapshots", "--json"],
        env=os.environ | filled.env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on its ignoring of the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as follower:
        try:
            assert "new snapshots only" in follower.stderr.readline()
            filled.client().send_rows("rows", [1, 1], "site/a")
            update = json.loads(follower.stdout.readline())
            assert (update["key"], update["count"]) == ("site/a", 3)
            follower.send_signal(signal.SIGINT)
            assert follower.communicate(timeout=30) == ("", "")
            assert follower.returncode == 0
        finally:
            follower.kill()


@pytest.mark.parametrize(
    ("arguments", "setting"),
    [(["query", "rows"], "SKETCHPIPE_URL"), (["snapshots"], "SKETCHPIPE_BROKERS")],
)
def test_an_unreachable_server_gives_one_line_with_its_address(arguments, setting, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*closed.getsockname())
        command = [*SKETCHPIPE, *arguments, "--url", address, "--brokers", address]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, result.stdout) == (1, "")
    assert address in line
    assert setting in line
