"""`make chaos`: the long run, with a worker's default settings."""

import shutil
import sys
import tempfile
from pathlib import Path
from random import Random

import click

from support.chaos.report import MAX_TAKEOVER_S
from support.chaos.run import run
from support.chaos.schedule import shuffled

_DEFAULTS = ('checkpoint_interval = "1s"\nsnapshot_interval = "5s"\n', "")


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.option("--faults", type=click.IntRange(1, 1000), default=100, show_default=True)
@click.option("--records", type=click.IntRange(0, 10**8), default=10_000_000, show_default=True)
@click.option("--rate", type=click.IntRange(1000, 10**6), default=6000, show_default=True)
def main(seed, faults, records, rate):
    """Run workers on a Kafka and a Redis of their own, under faults, and audit the result."""
    folder = Path(tempfile.mkdtemp(prefix="sketchpipe-chaos-"))
    print(f"Logs are in {folder}, and stay there if the run fails.", flush=True)
    report = run(folder, seed, shuffled(Random(seed), faults), records, rate, _DEFAULTS, brokers=3)
    if max(report.takeovers_s) > MAX_TAKEOVER_S:
        report.problems.append(f"a takeover took {max(report.takeovers_s):.1f} s")
    print(f"\n{report}")
    if report.problems:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
