"""`sketchpipe timeline`: how some keys changed from one period to the next."""

from typing import Any

import click

from sketchpipe.app._cli.change_tables import print_timeline
from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import route_options, selection_options
from sketchpipe.app._tools.terminal import print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@selection_options
@click.option(
    "--points",
    type=click.IntRange(1, 1000),
    default=24,
    show_default=True,
    help="The most periods to divide the time into.",
)
@route_options
@json_option
@with_config("url", "brokers")
def command(config: Config, stream: str, as_json: bool, **question: Any) -> None:
    """Compare each period in STREAM with the one before."""
    with Client(config) as client:
        answer = client.timeline(stream, **question)
    (print_json if as_json else print_timeline)(answer)
