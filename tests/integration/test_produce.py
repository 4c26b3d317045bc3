import contextlib
import io
import os
import re
import signal
import socket
import subprocess
import time

import numpy as np
import pytest

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._tools.local import MemoryKafka
from support.stack import SKETCHPIPE
from support.topics import wait_for_records
from support.waiting import until


def on_topic(pipe, stream="rows"):
    """The first number of every row that the topic holds."""
    config = pipe.config
    reader = TopicReader(config, Cluster(config), config.stream(stream).topic, from_beginning=True)
    with contextlib.closing(reader):
        blocks = [np.load(io.BytesIO(message.value())) for message in reader.drain()]
    return sorted(int(row[0]) for block in blocks for row in block)


def numbered(count):
    """Rows that carry their own number, padded so that few of them fill a batch."""
    return [f"{n},k{n % 3},{'0' * 200}1\n" for n in range(count)]


def resume_point(message):
    sent, skip = re.search(r"Sent ([\d,]+) rows; .* --skip (\d+)$", message.strip()).groups()
    assert sent.replace(",", "") == skip
    return int(skip)


def summary_at(pipe, path, count):
    def ready():
        status, summary = pipe.get(path)
        assert status in (200, 404), summary
        return status == 200 and summary["count"] >= count and summary

    return until(ready, f"{count} records at {path}")


def test_rows_and_weighted_items_reach_the_worker_under_their_keys(pipeline):
    pipe = pipeline()
    pipe.start_worker()
    (pipe.folder / "t.csv").write_bytes("Ort;x;y\nKöln;1,5;2\nUlm;3;4\nKöln;0;1\n".encode("utf-16"))
    assert (
        pipe.cli("produce", "rows", "t.csv", "--key-column", "ort").stdout
        == "Sent 3 rows to rows.\n"
    )
    flags = ["--key", "k", "--item-column", "ort", "--weight-column", "y"]
    assert pipe.cli("produce", "items", "t.csv", *flags).returncode == 0
    assert pipe.cli("produce", "items", "-", input="7\n7\n").returncode == 0

    rows = summary_at(pipe, "/v1/streams/rows/summary?key=K%C3%B6ln", 2)
    assert (rows["count"], rows["total_weight"]) == (2, 7.25)
    items = summary_at(pipe, "/v1/streams/items/summary?key=k", 3)["items"]
    assert [(e["item"], e["estimate"]) for e in items] == [("Ulm", 4), ("Köln", 3)]
    (piped,) = summary_at(pipe, "/v1/streams/items/summary?key=default", 2)["items"]
    assert (piped["item"], piped["estimate"]) == ("7", 2)


def test_after_a_bad_line_the_advice_sends_every_row_once(pipeline):
    pipe = pipeline()
    lines = numbered(12_000)
    path = pipe.folder / "t.csv"
    path.write_text("".join(["n,k,x\n", *lines[:11_000], "11000,k0,\n", *lines[11_001:]]))
    stopped = pipe.cli("produce", "rows", path, "--key-column", "k")
    assert stopped.returncode == 1
    assert "line 11002, column 3" in stopped.stderr
    skip = resume_point(stopped.stderr)
    assert on_topic(pipe) == list(range(skip)) != []

    resumed = pipe.cli("produce", "rows", path, "--key-column", "k", "--fill", 1, "--skip", skip)
    assert resumed.returncode == 0
    assert on_topic(pipe) == list(range(12_000))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_after_a_signal_the_advice_sends_every_row_once(pipeline, number):
    pipe = pipeline()
    lines = ["n,k,x\n", *numbered(12_000)]
    with subprocess.Popen(
        [*SKETCHPIPE, "produce", "rows", "-", "--key-column", "k"],
        env={**os.environ, **pipe.env},
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        # The pipe is far smaller than this, so once it is written, the topic exists.
        process.stdin.write("".join(lines[:11_000]))
        process.stdin.flush()
        until(lambda: on_topic(pipe), "a first batch")
        process.send_signal(number)
        assert process.wait(60) == 128 + number
        skip = resume_point(process.stderr.read())
    assert on_topic(pipe) == list(range(skip)) != []

    flags = ["--key-column", "k", "--skip", skip]
    assert pipe.cli("produce", "rows", "-", *flags, input="".join(lines)).returncode == 0
    assert on_topic(pipe) == list(range(12_000))


def test_when_kafka_takes_no_more_the_count_is_what_it_holds(pipeline):
    with MemoryKafka() as kafka:
        pipe = pipeline(brokers=kafka.address)
        np.save(pipe.folder / "t.npy", np.arange(8000.0)[:, None] * np.ones(100))
        stopped = pipe.cli("produce", "rows", "t.npy")
        assert "start a worker" in stopped.stderr
        assert on_topic(pipe) == list(range(resume_point(stopped.stderr)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["rows", "missing.csv"], "cannot be read: No such file or directory. Nothing was sent"),
        (["rows", "-"], "no column holds numbers"),
        (["items", "-", "--key", "a", "--key-column", "b"], "not both"),
    ],
)
def test_a_mistake_is_named(pipeline, arguments, words):
    done = pipeline().cli("produce", *arguments, input="some\nwords\n")
    assert (bool(done.returncode), done.stdout) == (True, "")
    assert words in done.stderr


def test_an_unreachable_kafka_is_one_line_with_the_address_and_the_setting(pipeline):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        done = pipeline(brokers=address).cli("produce", "rows", "-", input="1,2\n")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert address in done.stderr
    assert "SKETCHPIPE_BROKERS" in done.stderr
    assert "Nothing was sent" in done.stderr


def test_files_replay_into_windows_by_column_name_and_as_sparse_rows(pipeline):
    pipe = pipeline(
        '[streams.hosts]\nwindow = "1h"\nretention = "2h"\nrow_field = ["cpu", "mem"]\n'
        "[streams.words]\ndim = 5\n"
    )
    pipe.start_worker()
    start = int(time.time()) // 3600 * 3600 - 6 * 3600
    lines = [f"{start + 3600 * n},{host},{n},1\n" for n in range(6) for host in "ab"]
    (pipe.folder / "t.csv").write_text("at,host,Mem,cpu\n" + "".join(lines))
    flags = ["--time-column", "at", "--key-column", "host"]
    assert (
        "after the 1 skipped" in pipe.cli("produce", "hosts", "t.csv", *flags, "--skip", 1).stdout
    )
    assert "needs windows" in pipe.cli("produce", "words", "t.csv", *flags).stderr
    assert pipe.cli("produce", "words", "-", input="1 1:3\n0 2:4\n").returncode == 0

    assert wait_for_records(pipe, "hosts", 11)["dead_letters"] == 0
    since = start + 5 * 3600
    assert pipe.cli("query", "hosts", "--since", since, "--output", "out.npz").returncode == 0
    with np.load(pipe.folder / "out.npz") as saved:
        assert (saved["count"], saved["columns"].tolist()) == (2, ["cpu", "mem"])
        assert saved["mean"].tolist() == [1, 5]
    assert summary_at(pipe, "/v1/streams/words/summary", 2)["mean"] == [1.5, 2, 0, 0, 0]
