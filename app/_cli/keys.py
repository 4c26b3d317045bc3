"""`sketchpipe keys`: a stream's keys, by name or busiest first."""

from itertools import islice
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import range_options, route_options
from sketchpipe.app._tools.tables import number, print_table
from sketchpipe.app._tools.terminal import print_json, printable
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config

_BUSIEST, _MOST_BUSIEST = 20, 10_000


@click.command()
@click.argument("stream")
@click.option("--prefix", metavar="TEXT", help="Only the keys that start with this.")
@click.option(
    "--order",
    type=click.Choice(["key", "count"]),
    help="By name, or busiest first. [default: key; count with a range of time]",
)
@click.option(
    "--limit", type=click.IntRange(1), help=f"The most to list. [default: all; {_BUSIEST} by count]"
)
@range_options
@route_options
@json_option
@with_config("url", "brokers")
def command(
    config: Config,
    stream: str,
    prefix: str | None,
    order: str | None,
    limit: int | None,
    since: str | None,
    until: str | None,
    as_json: bool,
    **route: Any,
) -> None:
    """List the keys of STREAM."""
    by_count = order == "count" or bool(since or until)
    if by_count and order == "key":
        raise click.UsageError("--since and --until need --order count")
    if by_count and (limit or 0) > _MOST_BUSIEST:
        raise click.UsageError(f"--order count lists at most {_MOST_BUSIEST:,} keys")
    with Client(config) as client:
        if by_count:
            chosen: dict[str, Any] = {"since": since, "until": until, "limit": limit or _BUSIEST}
            _print_counts(client.busiest_keys(stream, prefix, **chosen, **route), as_json)
        elif as_json:
            print_json({"keys": list(islice(client.keys(stream, prefix, **route), limit))})
        else:
            for key in islice(client.keys(stream, prefix, **route), limit):
                click.echo(printable(key))


def _print_counts(counts: dict[str, int], as_json: bool) -> None:
    if as_json:
        print_json({"keys": list(counts), "counts": list(counts.values())})
    else:
        print_table(("count", "key"), [(number(count), key) for key, count in counts.items()])
