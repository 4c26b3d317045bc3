"""`sketchpipe drift`: how one range of time, or one set of keys, differs from another."""

from typing import Any

import click

from sketchpipe.app._cli.change_tables import print_drift
from sketchpipe.app._cli.options import json_option, rank_option, top_option, with_config
from sketchpipe.app._cli.question_options import route_options, selection_options
from sketchpipe.app._tools.terminal import print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas._answers import DRIFT_RANK
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@selection_options
@click.option(
    "--baseline-key",
    "baseline_keys",
    metavar="KEY",
    multiple=True,
    help="A key to compare with. Repeatable. [default: the same keys]",
)
@click.option("--baseline-prefix", metavar="TEXT", help="Compare with the keys that start so.")
@click.option("--baseline-since", metavar="TIME", help="The start of the range to compare with.")
@click.option("--baseline-until", metavar="TIME", help="Its end.")
@rank_option(DRIFT_RANK, "How many components to take the angles between.")
@top_option("How many columns or items.")
@route_options
@json_option
@with_config("url", "brokers")
def command(config: Config, stream: str, as_json: bool, **question: Any) -> None:
    """Say whether STREAM changed between two ranges of time or sets of keys, and how.

    --since alone compares with the range of equal length just before it.
    """
    with Client(config) as client:
        answer = client.drift(stream, **question)
    (print_json if as_json else print_drift)(answer)
