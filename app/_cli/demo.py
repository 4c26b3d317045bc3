"""`sketchpipe demo`: real data through a local stack, with the answers checked."""

import os
import time

import click

from sketchpipe.app._cli.dev import kafka_option, supervising
from sketchpipe.app._cli.terminal import notice
from sketchpipe.app._demo import datasets
from sketchpipe.app._demo.report import report
from sketchpipe.app._demo.run import stream_through
from sketchpipe.app._local import LocalStack
from sketchpipe.app._local.stack import NO_LOGIN
from sketchpipe.app._settings import load_config
from sketchpipe.app.client import Client


@click.command()
@kafka_option
def command(kafka: str) -> None:
    """Stream real data through a local stack, and check the answers."""
    started = time.monotonic()
    config_file = datasets.DATA / "demo.toml"
    digits, words = datasets.digits(), datasets.words()
    streams = {"digits": digits, "words": words}
    notice("Starting Kafka, Redis and a worker")
    with supervising(), LocalStack(kafka, config_path=config_file, say=notice) as stack:
        notice(f"Sending {len(datasets.whole(digits)):,} handwritten digits, keyed by digit")
        notice(f"Sending {len(datasets.whole(words)):,} words of Python's help, keyed by topic")
        with Client(load_config(config_file, {**os.environ, **stack.env, **NO_LOGIN})) as client:
            checks = report(streams, stream_through(client, streams, stack.check))
        if failed := sum(not check.holds for check in checks):
            assert stack.worker is not None
            # The log goes with the stack's folder, so this is the only chance to show it.
            raise stack.worker.failure(
                f"got a count wrong or broke a bound: {failed} of {len(checks)} checks failed"
            )
    click.echo(f"All {len(checks)} checks hold. Done in {time.monotonic() - started:.0f} s.")
    click.echo("For your own data, run: sketchpipe dev")
