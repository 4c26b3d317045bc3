import contextlib
import json
import os
import re
import signal
import subprocess
import urllib.request
from itertools import islice

import numpy as np
import pytest

from sketchpipe.app._tools.demo import datasets
from sketchpipe.app._tools.demo.datasets import check
from sketchpipe.operators import create
from support.stack import SKETCHPIPE, marked_env, survivors
from support.waiting import until


def run_demo(folder, env, program=SKETCHPIPE, *args):
    result = subprocess.run(
        [*program, "demo", *args], env=env, cwd=folder, capture_output=True, text=True
    )
    assert not survivors(env)
    return result


def assert_passed(result):
    assert result.returncode == 0, result.stdout + result.stderr
    for route in ("HTTP", "query agent", "snapshots"):
        assert re.search(rf"1,797 +1,797 .* yes +digits, {route}", result.stdout)
        assert re.search(rf"yes +words, {route}", result.stdout)
    assert "567.01" in result.stdout  # The largest singular value of the centred digits.
    assert re.search(r"^1 .* 1 +the$", result.stdout, re.MULTILINE)
    assert "10 of 10 keys" in result.stdout


@pytest.mark.apache
def test_the_demo_takes_apache_kafka_where_it_can(tmp_path):
    result = run_demo(tmp_path, marked_env(TMPDIR=str(tmp_path)))
    assert_passed(result)
    assert "Using Apache Kafka" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_demo_needs_no_java_and_ignores_the_users_own_settings(tmp_path):
    (tmp_path / "sketchpipe.toml").write_text("not TOML")
    env = marked_env(PATH=str(tmp_path), JAVA_HOME="", SKETCHPIPE_TOKEN="of-another-pipeline")
    result = run_demo(tmp_path, env)
    assert_passed(result)
    assert "no java on the PATH" in result.stderr


def test_the_demo_fails_if_rows_are_counted_twice(tmp_path):
    doubling = (
        "from sketchpipe.app._cli import main; from sketchpipe.app.client import Client\n"
        "send = Client.send_rows\n"
        "Client.send_rows = lambda *a, **k: (send(*a, **k), send(*a, **k))\n"
        "main()"
    )
    result = run_demo(tmp_path, marked_env(), [SKETCHPIPE[0], "-c", doubling], "--kafka", "memory")
    assert result.returncode == 1
    assert re.search(r"NO +digits, HTTP", result.stdout)
    assert "checks failed" in result.stderr


def full_pipe():
    """Whoever writes to it waits until it is read."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b" ")
    os.set_blocking(writer, True)
    return reader, writer


def test_an_interrupted_demo_fails_and_leaves_nothing(tmp_path):
    env = marked_env(TMPDIR=str(tmp_path))
    command = [*SKETCHPIPE, "demo", "--kafka", "memory"]
    # The demo cannot print its report, so it cannot finish before the signal comes.
    reader, writer = full_pipe()
    with (
        subprocess.Popen(
            command, env=env, stdout=writer, stderr=subprocess.PIPE, text=True
        ) as demo,
        open(reader, "rb") as report,
    ):
        os.close(writer)
        assert any(line.startswith("Sending") for line in demo.stderr)
        demo.send_signal(signal.SIGINT)
        assert b"checks hold" not in report.read()
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 1
    assert not survivors(env)
    assert not list(tmp_path.iterdir())


def ask(url, stream, route):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{url}v1/streams/{stream}/{route}", timeout=30) as response:
        return json.load(response)


def test_a_kept_demo_catches_one_of_a_dozen_keys_and_goes_on_until_interrupted(tmp_path):
    env = marked_env(TMPDIR=str(tmp_path))
    # If no alert comes, the end of the demo ends the wait.
    command = [*SKETCHPIPE, "demo", "--kafka", "memory", "--keep-for", "3m"]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as demo:
        try:
            line = next(line for line in demo.stdout if line.startswith("Dashboard: "))
            url = line.split()[1].partition("#")[0]
            told = islice((line for line in demo.stdout if line.startswith("Alert: ")), 2)
            assert sorted(line.partition(" has")[0] for line in told) == [
                "Alert: desk-07 of handwriting",
                "Alert: desk-07 of reading",
            ]
            for stream in ("handwriting", "reading"):
                assert len(ask(url, stream, "changes")["keys"]) == 12
            count = ask(url, "handwriting", "summary")["count"]
            until(lambda: ask(url, "handwriting", "summary")["count"] > count, "more rows")
        finally:
            demo.send_signal(signal.SIGINT)
        demo.communicate()
    assert demo.returncode == 0
    assert not survivors(env)
    assert not list(tmp_path.iterdir())


def test_a_kept_demo_stops_by_itself(tmp_path):
    result = run_demo(tmp_path, marked_env(), SKETCHPIPE, "--kafka", "memory", "--keep-for", "1s")
    assert_passed(result)
    assert "Dashboard: http://127.0.0.1:" in result.stdout
    assert "stops after 1s" in result.stderr


@pytest.mark.parametrize("duration", ["soon", "25h"])
def test_a_bad_time_to_keep_is_refused_before_anything_starts(tmp_path, duration):
    result = run_demo(tmp_path, marked_env(), SKETCHPIPE, "--keep-for", duration)
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == 1
    assert "--keep-for takes a duration of up to 24h" in result.stderr


def test_a_check_fails_on_a_sketch_of_other_rows_of_the_same_count():
    digits = datasets.digits()
    sketch = create("lean-fd", size=16, center=True)
    sketch.update(digits["0"][:150])
    assert check(sketch, digits["0"][:150]).holds
    assert not check(sketch, digits["1"][:150]).holds


def test_a_check_fails_on_other_items_and_on_a_missing_sketch():
    sketch = create("space-saving", size=2)
    sketch.update(list("aaabbc"))
    assert check(sketch, np.array(list("aaabbc"))).holds
    assert not check(sketch, np.array(list("aabbcc"))).holds
    assert not check(None, np.array(["a"])).holds
