"""`sketchpipe status`: how each stream is doing."""

import re
import sys
from collections import Counter
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._tools.tables import number, print_table
from sketchpipe.app._tools.terminal import print_json, printable
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config

_COUNTERS = {
    "records": "records",
    "count": "counted",
    "filtered": "filtered",
    "dead_letters": "dead letters",
    "skipped": "skipped",
    "lag": "lag",
}
_NEEDS_ATTENTION = 3


@click.command()
@json_option
@with_config("url")
def command(config: Config, as_json: bool) -> None:
    """Show each stream's counts, lag and problems.

    Exits with 3 if a partition has a problem that needs an operator, or if nearly all of a
    stream's recent records are dead-lettered.
    """
    with Client(config) as client:
        streams = client.streams()
    if as_json:
        print_json({"streams": streams})
    else:
        filters = any(stream.get("filtered") for stream in streams)
        counters = [name for name in _COUNTERS if filters or name != "filtered"]
        print_table(
            (*map(_COUNTERS.__getitem__, counters), "age", "stream"),
            [
                (
                    *(number(stream[name]) for name in counters),
                    "-" if stream["age_seconds"] is None else f"{stream['age_seconds']:,.1f} s",
                    f"{stream['name']} ({stream['algorithm']})",
                )
                for stream in streams
            ],
        )
        for stream in streams:
            _print_warnings(stream)
    problems = [partition["problem"] for stream in streams for partition in stream["partitions"]]
    if any(problems) or any(stream["dead_letter_warning"] for stream in streams):
        sys.exit(_NEEDS_ATTENTION)


def _print_warnings(stream: dict[str, Any]) -> None:
    """Warnings that differ only in numbers, such as a partition's, are printed once."""
    warnings = [each for each in (*stream["warnings"], stream["dead_letter_warning"]) if each]
    if stream["age_seconds"] is None:
        warnings.append(f"no worker has begun to read stream {stream['name']}: its lag is unknown")
    kinds = [re.sub(r"\d+", "", warning) for warning in warnings]
    for kind, times in Counter(kinds).items():
        more = f" (and {times - 1} more like it: see --json)" if times > 1 else ""
        click.echo(f"\nwarning: {printable(warnings[kinds.index(kind)])}{more}")
