import contextlib
import io
import os
import re
import signal
import socket
import subprocess

import numpy as np
import pytest

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._local import MemoryKafka
from support.stack import SKETCHPIPE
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
        # The pipe is far smaller than this, so once it is written, a batch has been sent.
        process.stdin.write("".join(lines[:11_000]))
        process.stdin.flush()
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
