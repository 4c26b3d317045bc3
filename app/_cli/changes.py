"""`sketchpipe changes`: the keys that a stream's monitor finds most changed."""

from collections.abc import Mapping
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import limit_option, route_options
from sketchpipe.app._tools.tables import number, print_table, print_warnings
from sketchpipe.app._tools.terminal import notice, print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas._text import counted
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@click.option("--prefix", metavar="TEXT", help="Only the keys that start with this.")
@click.option(
    "--since",
    metavar="TIME",
    help="Also rank alerts that have resolved since then: ISO 8601, or a time ago such as 15m.",
)
@limit_option
@route_options
@json_option
@with_config("url", "brokers")
def command(config: Config, stream: str, as_json: bool, **question: Any) -> None:
    """Rank STREAM's keys by how much they have changed. It needs a monitor."""
    with Client(config) as client:
        answer = client.changes(stream, **question)
    if as_json:
        print_json(answer)
        return
    if answer["judged_until"] is None:
        notice("No window has been judged yet.")
    else:
        click.echo(f"{counted(answer['firing'], 'alert')} firing, as of {answer['judged_until']}.")
    if answer["keys"]:
        headings = ("state", "score", "p-value", "records", "since", "moved", "key")
        print_table(headings, map(_cells, answer["keys"]))
    print_warnings(answer)


def _cells(entry: Mapping[str, Any]) -> list[str]:
    quiet = "learning" if entry["learning"] else "unusual" if entry["since"] else "usual"
    return [
        "firing" if entry["drifted"] else quiet,
        f"{entry['score']:.2f}",
        f"{entry['p_value']:.2g}",
        number(entry["count"]),
        entry["since"] or "-",
        ",".join(entry["moved"]) if entry["since"] else "-",
        entry["key"],
    ]
