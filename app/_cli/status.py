"""`sketchpipe status`: how each stream is doing."""

import sys

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._tools.tables import number, print_table
from sketchpipe.app._tools.terminal import print_json, printable
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config

_COUNTERS = ("records", "count", "dead_letters", "skipped", "lag")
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
        print_table(
            ("records", "counted", "dead letters", "skipped", "lag", "age", "stream"),
            [
                (
                    *(number(stream[name]) for name in _COUNTERS),
                    "-" if stream["age_seconds"] is None else f"{stream['age_seconds']:,.1f} s",
                    f"{stream['name']} ({stream['algorithm']})",
                )
                for stream in streams
            ],
        )
        for stream in streams:
            for warning in filter(None, [*stream["warnings"], stream["dead_letter_warning"]]):
                click.echo(f"\nwarning: {printable(warning)}")
    problems = [partition["problem"] for stream in streams for partition in stream["partitions"]]
    if any(problems) or any(stream["dead_letter_warning"] for stream in streams):
        sys.exit(_NEEDS_ATTENTION)
