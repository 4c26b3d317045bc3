"""`sketchpipe timeline`: how some keys changed from one stretch of time to the next."""

from collections.abc import Mapping
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import route_options, selection_options
from sketchpipe.app._tools.tables import number, print_table, print_warnings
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
    help="The most stretches to divide the time into.",
)
@route_options
@json_option
@with_config("url", "brokers")
def command(config: Config, stream: str, as_json: bool, **question: Any) -> None:
    """Compare each stretch of time in STREAM with the one before."""
    with Client(config) as client:
        answer = client.timeline(stream, **question)
    if as_json:
        print_json(answer)
        return
    headings = ("since", "until", answer["kind"], "change", "p-value", "drifted")
    print_table(headings, map(_cells, answer["points"]))
    print_warnings(answer)


def _cells(point: Mapping[str, Any]) -> list[str]:
    figures = (point.get(name) for name in ("change", "p_value"))
    return [
        point["since"],
        point["until"],
        number(point["count"]),
        *("-" if figure is None else f"{figure:.2g}" for figure in figures),
        ", ".join(point.get("moved") or ["yes"]) if point.get("drifted") else "",
    ]
