"""Runs the chosen benchmarks, and exits with 1 if a target is missed."""

import contextlib
import os
import platform
import subprocess
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import click

from benchmarks import (
    changes,
    client,
    files,
    monitor,
    monitor_cost,
    queries,
    realistic,
    sketches,
    sparse,
    steady,
    verdicts,
    worker,
)
from benchmarks.kafka import INPUT_PREFIX, Kafka
from benchmarks.report import Report
from benchmarks.stack import Stack
from sketchpipe.app._tools.local import ApacheKafka
from sketchpipe.app._tools.local.redis_program import find_redis

_ON_KAFKA = {
    "web-log": realistic.web_log,
    "sensors": realistic.sensors,
    "million": realistic.million_devices,
    "embeddings": realistic.embeddings,
    "steady": steady.steady,
    "queries": queries.all_keys,
    "coarsen": queries.coarsening,
    "monitor-cost": monitor_cost.cost,
    "client": client.client,
    "worker-items": worker.items,
    "worker-memory": worker.item_memory,
    "worker-json": worker.json_rows,
    "worker-float32": worker.float32_rows,
    "worker-packed": worker.packed_rows,
    "worker-keys": worker.hundred_thousand_keys,
}
_PARTS = (
    "rows",
    "error",
    "busy-key",
    "items",
    "sparse",
    "changes",
    "verdicts",
    "monitor",
    "csv",
    *_ON_KAFKA,
)
# A deleted topic frees its disk at once, and not in the middle of a later run.
_BROKER_SETTINGS = {"log.segment.delete.delay.ms": 0}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _check_baseline(_: click.Context, __: click.Parameter, folder: Path | None) -> Path | None:
    # Otherwise Python would fall back on our own code, and compare it with itself.
    if folder and not (folder / "sketchpipe" / "app" / "__init__.py").is_file():
        raise click.BadParameter(f"{folder / 'sketchpipe'} is not a checkout")
    return folder


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--runs", type=click.IntRange(1, 25), default=3, show_default=True)
@click.option(
    "--scale",
    type=click.FloatRange(0.01, 1),
    default=1.0,
    help="Shrinks the topics, for trials. The targets are for 1.",
)
@click.option(
    "--baseline",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    callback=_check_baseline,
    help="Holds another checkout, named sketchpipe, whose worker takes turns with ours.",
)
@click.option("--matrix", multiple=True, type=_FILE, help="Real rows: svmlight or .mat.")
@click.option("--words", multiple=True, type=_FILE, help="Real items, between white space.")
@click.option("--wide", multiple=True, type=_FILE, help="Real sparse rows: svmlight.")
def main(
    parts: tuple[str, ...],
    runs: int,
    scale: float,
    baseline: Path | None,
    matrix: tuple[Path, ...],
    words: tuple[Path, ...],
    wide: tuple[Path, ...],
) -> None:
    packages = ("numpy", "scikit-learn", "datasketches", "faust-streaming", "quixstreams")
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, medians of {runs} runs")
    print(", ".join(f"{name} {version(name)}" for name in (*packages, "confluent-kafka")))
    print(subprocess.check_output([find_redis(), "--version"], text=True).strip())
    if scale != 1:
        print(f"Topics are {scale:g} of their size: these figures are only a trial")
    report = Report(runs)
    alone = {
        "rows": sketches.row_speed,
        "error": partial(sketches.row_error, files=matrix),
        "busy-key": sketches.busy_key,
        "items": partial(sketches.items, files=words),
        "sparse": partial(sparse.sparse, files=wide),
        "changes": partial(changes.changes, files=matrix),
        "verdicts": partial(verdicts.verdicts, matrices=matrix, words=words),
        "monitor": partial(monitor.alerts, files=matrix),
        "csv": files.csv,
    }
    with contextlib.ExitStack() as exits:
        stack = None
        for part in parts or _PARTS:
            if part in alone:
                alone[part](report)
                continue
            if stack is None:
                folder = Path(exits.enter_context(tempfile.TemporaryDirectory()))
                broker = ApacheKafka(folder / "kafka", properties=_BROKER_SETTINGS).start()
                exits.callback(broker.kill)
                stack = Stack(Kafka(broker.address), folder, scale, baseline)
            _ON_KAFKA[part](report, stack)
            stack.kafka.delete(INPUT_PREFIX)
    print("\n" + "\n".join(f"Missed: {what}" for what in report.missed or ["nothing"]))
    sys.exit(bool(report.missed))


main()
