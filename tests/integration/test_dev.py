import contextlib
import os
import signal
import subprocess

import psutil
import pytest
import redis

from sketchpipe.app._tools.local import free_port
from sketchpipe.app.client import Client, NotFoundError
from sketchpipe.schemas.config import parse_config
from support.stack import SKETCHPIPE, marked_env, survivors
from support.waiting import until


class Dev:
    def __init__(self, folder, args):
        self.folder = folder
        self.env = marked_env()
        self.env_file = folder / "stack.env"
        with (folder / "dev.log").open("w") as log:
            self.process = subprocess.Popen(
                [*SKETCHPIPE, "dev", "--env-file", self.env_file, *map(str, args)],
                env=self.env,
                cwd=folder,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def output(self):
        return (self.folder / "dev.log").read_text()

    def addresses(self):
        until(lambda: self.env_file.exists() or self.process.poll() is not None, "dev", 180)
        assert self.process.poll() is None, self.output
        return dict(line.split("=", 1) for line in self.env_file.read_text().splitlines())

    def cli(self, *args, input=""):
        env = {**os.environ, **self.addresses()}
        return subprocess.run(
            [*SKETCHPIPE, *args],
            input=input,
            env=env,
            cwd=self.folder,
            capture_output=True,
            text=True,
        )

    def count(self, stream):
        client = Client(parse_config({}), url=self.addresses()["SKETCHPIPE_URL"])
        with client, contextlib.suppress(NotFoundError):
            return client.summary(stream)["count"]

    def end(self, number):
        # To the whole group, as a terminal sends it.
        os.killpg(self.process.pid, number)
        return self.process.wait(90)


@pytest.fixture
def dev(tmp_path):
    started = []

    def start(*args):
        started.append(Dev(tmp_path, args))
        return started[-1]

    yield start
    for each in started:
        if each.process.poll() is None:
            each.end(signal.SIGTERM)


def test_dev_serves_the_configured_streams_and_ctrl_c_leaves_nothing(dev, tmp_path):
    (tmp_path / "sketchpipe.toml").write_text('[streams.words]\nalgorithm = "misra-gries"\n')
    (tmp_path / "words.txt").write_text("a\nb\na\n")
    stack = dev("--kafka", "memory")
    assert set(stack.addresses()) == {
        "SKETCHPIPE_BROKERS",
        "SKETCHPIPE_REDIS_URL",
        "SKETCHPIPE_URL",
    }
    assert stack.cli("produce", "words", "words.txt").returncode == 0
    until(lambda: stack.count("words") == 3, "the words")
    assert stack.end(signal.SIGINT) == 0
    assert not survivors(stack.env)
    assert not stack.env_file.exists()


@pytest.mark.apache
def test_a_data_dir_keeps_counts_across_runs(dev, tmp_path):
    (tmp_path / "words.txt").write_text("a\nb\na\n")
    for total in (3, 6):
        stack = dev("--kafka", "apache", "--data-dir", "kept")
        assert stack.cli("produce", "items", "words.txt").returncode == 0
        until(lambda: stack.count("items") == total, f"{total} items")  # noqa: B023
        assert stack.end(signal.SIGTERM) == 0
        assert not survivors(stack.env)


def test_without_a_worker_there_is_no_url_and_a_given_port_is_used(dev):
    port = free_port()
    stack = dev("--kafka", "memory", "--no-worker", "--redis-port", port)
    assert "SKETCHPIPE_URL" not in stack.addresses()
    assert stack.addresses()["SKETCHPIPE_REDIS_URL"] == f"redis://127.0.0.1:{port}/0"
    assert redis.Redis("127.0.0.1", port).ping()
    assert stack.end(signal.SIGTERM) == 0


def test_dev_names_the_child_that_died_and_fails(dev):
    stack = dev("--kafka", "memory", "--no-worker")
    server = redis.from_url(stack.addresses()["SKETCHPIPE_REDIS_URL"])
    psutil.Process(server.info()["process_id"]).kill()
    assert stack.process.wait(60) == 1
    assert "sketchpipe: Redis was ended by signal 9" in stack.output
    assert not survivors(stack.env)


def test_nothing_outlives_a_killed_dev(dev, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    stack = dev("--kafka", "memory")
    stack.addresses()
    assert len(survivors(stack.env)) >= 3
    stack.end(signal.SIGKILL)
    until(lambda: not survivors(stack.env), "the children to end", timeout=20)


def test_an_interrupt_during_the_start_leaves_nothing(dev):
    stack = dev()
    until(lambda: "Using" in stack.output and len(survivors(stack.env)) > 1, "a first child")
    assert stack.end(signal.SIGINT) == 0
    until(lambda: not survivors(stack.env), "the children to end", timeout=20)


def test_a_bad_setting_is_refused_before_anything_starts(dev, tmp_path):
    (tmp_path / "bad.toml").write_text('nmae = "x"\n')
    stack = dev("-c", "bad.toml")
    assert stack.process.wait(60) == 1
    (line,) = stack.output.splitlines()
    assert "nmae" in line
