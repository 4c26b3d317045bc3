"""Runs the chosen benchmarks, and exits with 1 if a target is missed."""

import contextlib
import os
import platform
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import click

from benchmarks import changes, sketches, sparse, worker
from benchmarks.report import Report
from benchmarks.stack import Stack
from sketchpipe.app._tools.local import ApacheKafka, RedisServer

_ON_KAFKA = {
    "worker-items": worker.items,
    "worker-json": worker.json_rows,
    "worker-float32": worker.float32_rows,
    "worker-packed": worker.packed_rows,
    "worker-keys": worker.hundred_thousand_keys,
}
_PARTS = ("rows", "error", "items", "sparse", "changes", *_ON_KAFKA)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--runs", type=click.IntRange(1, 25), default=3, show_default=True)
@click.option("--matrix", multiple=True, type=_FILE, help="Real rows: svmlight or .mat.")
@click.option("--words", multiple=True, type=_FILE, help="Real items, between white space.")
@click.option("--wide", multiple=True, type=_FILE, help="Real sparse rows: svmlight.")
def main(
    parts: tuple[str, ...],
    runs: int,
    matrix: tuple[Path, ...],
    words: tuple[Path, ...],
    wide: tuple[Path, ...],
) -> None:
    packages = ("numpy", "scikit-learn", "datasketches", "faust-streaming", "quixstreams")
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, medians of {runs} runs")
    print(", ".join(f"{name} {version(name)}" for name in (*packages, "confluent-kafka")))
    report = Report(runs)
    alone = {
        "rows": sketches.row_speed,
        "error": partial(sketches.row_error, files=matrix),
        "items": partial(sketches.items, files=words),
        "sparse": partial(sparse.sparse, files=wide),
        "changes": partial(changes.changes, files=matrix),
    }
    with contextlib.ExitStack() as exits:
        stack = None
        for part in parts or _PARTS:
            if part in alone:
                alone[part](report)
                continue
            if stack is None:
                folder = Path(exits.enter_context(tempfile.TemporaryDirectory()))
                kafka = exits.enter_context(ApacheKafka(folder / "kafka"))
                redis = exits.enter_context(RedisServer(folder / "redis"))
                stack = Stack(kafka.address, redis.url, folder)
            _ON_KAFKA[part](report, stack)
    print("\n" + "\n".join(f"Missed: {what}" for what in report.missed or ["nothing"]))
    sys.exit(bool(report.missed))


main()
