"""`sketchpipe demo`: real data through a local stack, with the answers checked."""

import contextlib
import os
import time

import click

from sketchpipe.app._cli.dev import kafka_option, supervising
from sketchpipe.app._settings import load_config
from sketchpipe.app._tools.demo import datasets, live
from sketchpipe.app._tools.demo.report import report
from sketchpipe.app._tools.demo.run import stream_through
from sketchpipe.app._tools.local import LocalStack
from sketchpipe.app._tools.local.stack import NO_LOGIN
from sketchpipe.app._tools.terminal import notice
from sketchpipe.app.client import Client
from sketchpipe.schemas._text import parse_seconds, quoted
from sketchpipe.schemas.errors import ConfigError

_KEEP_FOR = "1h"
_MAX_KEEP_S = 86_400


@click.command()
@kafka_option
@click.option(
    "--keep",
    is_flag=True,
    help="Then keep the stack up, to watch one of a dozen keys drift on the dashboard.",
)
@click.option(
    "--keep-for",
    metavar="DURATION",
    help=f"As --keep, and stop after this long, at most 24h. [default: {_KEEP_FOR}]",
)
def command(kafka: str, keep: bool, keep_for: str | None) -> None:
    """Stream real data through a local stack, and check the answers."""
    started = time.monotonic()
    keep = keep or keep_for is not None
    keep_for = _KEEP_FOR if keep_for is None else keep_for
    keep_s = _seconds(keep_for)
    digits, words = datasets.digits(), datasets.words()
    streams = {"digits": digits, "words": words}
    notice("Starting Kafka, Redis and a worker")
    with supervising(), contextlib.ExitStack() as exits:
        config_file = exits.enter_context(live.config_file()) if keep else datasets.CONFIG
        stack = exits.enter_context(LocalStack(kafka, config_path=config_file, say=notice))
        assert stack.worker is not None
        notice(f"Sending {len(datasets.whole(digits)):,} handwritten digits, keyed by digit")
        notice(f"Sending {len(datasets.whole(words)):,} words of Python's help, keyed by topic")
        config = load_config(config_file, {**os.environ, **stack.env, **NO_LOGIN})
        client = exits.enter_context(Client(config))
        checks = report(streams, stream_through(client, streams, stack.check))
        if failed := sum(not check.holds for check in checks):
            # The log goes with the stack's folder, so this is the only chance to show it.
            raise stack.worker.failure(
                f"got a count wrong or broke a bound: {failed} of {len(checks)} checks failed"
            )
        click.echo(f"All {len(checks)} checks hold. Done in {time.monotonic() - started:.0f} s.")
        if keep:
            with contextlib.suppress(KeyboardInterrupt):
                feed, alerts = live.Feed(client, digits, words), live.Alerts(client, click.echo)
                notice(f"Sending for a dozen keys. Just now {live.DRIFT}.")
                feed.catch_up()
                click.secho(f"\nDashboard: {stack.worker.url}/#stream=handwriting", bold=True)
                if config.token:
                    notice("It will ask for the token in SKETCHPIPE_TOKEN")
                notice(f"Ctrl-C stops the demo, or it stops after {keep_for}.")
                for _ in feed.seconds(keep_s):
                    stack.check()
                    alerts.tell()
            notice("Stopping")
    click.echo("For your own data, run: sketchpipe dev")


def _seconds(duration: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (seconds := parse_seconds(duration)) <= _MAX_KEEP_S:
            return seconds
    raise ConfigError(f"--keep-for takes a duration of up to 24h, such as 10m: {quoted(duration)}")
