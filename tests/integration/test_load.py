"""`sketchpipe load` against a real worker."""

import contextlib
import json
import os
import signal
import subprocess

import numpy as np
import pytest

from sketchpipe.app._tools.load.shapes import SHAPES
from sketchpipe.app._tools.local import MemoryKafka
from support.stack import SKETCHPIPE, Pipeline
from support.topics import send, summary, wait_for_records

STREAMS = "[streams.rows]\nsize = 8\n[streams.items]\nsize = 64\n"


@pytest.fixture(scope="module")
def stack(tmp_path_factory, kafka, redis_server):
    made = Pipeline(tmp_path_factory.mktemp("load"), STREAMS, kafka.address, redis_server.url)
    with contextlib.closing(made):
        made.start_worker()
        yield made


@contextlib.contextmanager
def running(stack, *args):
    """Yields a run that has begun, and its prefix."""
    with subprocess.Popen(
        [*SKETCHPIPE, "load", *args],
        env={**os.environ, **stack.env},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        try:
            first = run.stderr.readline()
            assert first.startswith("Sending"), first
            yield run, first.split()[-1]
        finally:
            run.kill()


def test_a_run_beside_other_keys_takes_their_dimension_and_matches_its_ledger(stack):
    send(stack, "rows", np.eye(20).tolist(), key="theirs")
    wait_for_records(stack, "rows", 20)
    done = stack.cli("load", "--rate", 500, "--duration", "2s", "--skew", 1, "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert 0 < report["sent"] == report["records"] <= 1000
    assert summary(stack, "rows")["count"] == report["sent"] + 20
    whole = report["checks"]["sketches"][0]
    assert 0 < whole["error"] <= whole["error_bound"]
    assert report["checks"]["counts"] == 16
    assert report["freshness_seconds"]["samples"] > 0


def test_a_foreign_record_under_the_prefix_fails_an_interrupted_run(stack):
    with running(stack, "items", "--rate", "2000", "--batch", "10") as (run, prefix):
        send(stack, "items", ["stray"], key=f"{prefix}05")
        run.send_signal(signal.SIGINT)
        table, errors = run.communicate(timeout=120)
    assert run.returncode == 3, errors
    assert "NO  all keys" in table
    assert f"mismatch: {prefix}05*: counted" in errors
    assert "sending was interrupted" in errors


def test_a_record_that_cannot_suit_the_stream_is_refused_in_one_line(stack):
    done = stack.cli("load", "items", "--dim", 3)
    assert done.returncode == 1
    assert done.stderr == "sketchpipe: --dim is for rows, and items holds items\n"


def test_flat_out_loses_nothing_on_the_in_memory_kafka_and_a_dead_worker_ends_a_run(pipeline):
    with MemoryKafka() as kafka:
        stack = pipeline(STREAMS, brokers=kafka.address)
        worker = stack.start_worker()
        done = stack.cli("load", "--keys", 1, "--batch", 200, "--duration", 3, "--json")
        assert done.returncode == 0, done.stderr
        report = json.loads(done.stdout)
        assert summary(stack, "rows")["count"] == report["sent"]

        with running(stack, "items", "--rate", "100", "--wait", "1", "--json") as (run, _):
            worker.kill()
            run.terminate()
            out, errors = run.communicate(timeout=120)
    assert run.returncode == 4, errors
    assert "did not catch up in 1 s" in errors
    assert json.loads(out)["sustained_rate"] is None


@pytest.fixture(scope="module")
def shaped(tmp_path_factory, kafka, redis_server):
    tables = "".join(
        f"[streams.load-{name}]\n"
        + "".join(f"{k} = {json.dumps(v)}\n" for k, v in shape.settings.items())
        for name, shape in SHAPES.items()
    )
    made = Pipeline(tmp_path_factory.mktemp("shapes"), tables, kafka.address, redis_server.url)
    with contextlib.closing(made):
        made.start_worker()
        yield made


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_read_by_its_fields_and_matches_its_ledger(shaped, shape):
    done = shaped.cli(
        "load", "--shape", shape, "--keys", 30, "--rate", 300, "--duration", "1s", "--json"
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["ok"], report["plan"]["dim"]) == (True, SHAPES[shape].dim)
    assert summary(shaped, f"load-{shape}")["count"] == report["sent"] == 300


def test_a_shape_names_the_settings_that_its_stream_lacks(stack):
    refused = stack.cli("load", "items", "--shape", "web-log")
    assert (refused.returncode, 'item_field = "http.url"' in refused.stderr) == (1, True)
