"""`sketchpipe query`: merge keys of a stream and print the summary."""

from typing import Literal

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.tables import print_summary
from sketchpipe.app._cli.terminal import print_json
from sketchpipe.app.client import Client
from sketchpipe.app.client._client import ANSWER_TIMEOUT_S, MAX_TIMEOUT_S
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@click.option("--key", "keys", metavar="KEY", multiple=True, help="A key to merge. Repeatable.")
@click.option("--prefix", metavar="TEXT", help="Merge the keys that start with this.")
@click.option(
    "--top",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    default=10,
    show_default=True,
    help="How many components or items.",
)
@click.option(
    "--via",
    type=click.Choice(["http", "kafka"]),
    default="http",
    show_default=True,
    help="Ask the HTTP API, or the query agent through Kafka.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, MAX_TIMEOUT_S, min_open=True),
    metavar="SECONDS",
    default=ANSWER_TIMEOUT_S,
    show_default=True,
    help="How long to wait for the answer.",
)
@json_option
@with_config("url", "brokers")
def command(
    config: Config,
    stream: str,
    keys: tuple[str, ...],
    prefix: str | None,
    top: int,
    via: Literal["http", "kafka"],
    timeout: float,
    as_json: bool,
) -> None:
    """Merge keys of STREAM (all by default) and print the summary."""
    with Client(config) as client:
        summary = client.summary(
            stream, keys=keys, prefix=prefix, top=top, via=via, timeout=timeout
        )
    if as_json:
        print_json(summary)
    else:
        print_summary(summary)
