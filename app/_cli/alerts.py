"""`sketchpipe alerts`: what a stream's monitor last fired and resolved."""

from collections.abc import Mapping
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import limit_option, route_options
from sketchpipe.app._tools.tables import print_table, print_warnings
from sketchpipe.app._tools.terminal import notice, print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@click.option("--key", "keys", metavar="KEY", multiple=True, help="Only this key's. Repeatable.")
@limit_option
@route_options
@json_option
@with_config("url", "brokers")
def command(config: Config, stream: str, as_json: bool, **question: Any) -> None:
    """List STREAM's recent alerts, newest first. It needs a monitor."""
    with Client(config) as client:
        answer = client.alerts(stream, **question)
    if as_json:
        print_json(answer)
        return
    if answer["alerts"]:
        headings = ("time", "state", "since", "p-value", "moved", "key")
        print_table(headings, map(_cells, answer["alerts"]))
    else:
        notice("No alerts.")
    print_warnings(answer)


def _cells(alert: Mapping[str, Any]) -> list[str]:
    state = alert["state"] + (f" ({alert['reason']})" if alert["reason"] else "")
    moved = ",".join(alert["moved"])
    return [alert["until"], state, alert["since"], f"{alert['p_value']:.2g}", moved, alert["key"]]
