"""`sketchpipe snapshots`: follow the snapshot topic."""

import contextlib
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, top_option, with_config
from sketchpipe.app._tools.tables import number, upper_bound
from sketchpipe.app._tools.terminal import notice, print_json, printable
from sketchpipe.app.client import Client, ConflictError, Update
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.summaries import summarize

_LINE = "{:>9}  {:>16}  {:>11}  {:>11}  {:<8}  {}"


@click.command()
@click.option("--from-beginning", is_flag=True, help="Start with what the topic already holds.")
@click.option("--stream", metavar="STREAM", help="Follow this stream only.")
@click.option("--exit", "stop_at_end", is_flag=True, help="Stop at the end of the topic.")
@top_option("How many components or items, with --json.")
@json_option
@with_config("brokers", "url")
def command(
    config: Config,
    from_beginning: bool,
    stream: str | None,
    stop_at_end: bool,
    top: int,
    as_json: bool,
) -> None:
    """Follow the snapshot topic, a line for each update.

    The partition and version are those of the shard that changed. The figures are those of its
    key, merged over all partitions.
    """
    with contextlib.suppress(KeyboardInterrupt), Client(config) as client:
        subscription = client.subscribe(stream, from_beginning=from_beginning, on_error=_warn)
        if not from_beginning:
            notice("Showing new snapshots only; --from-beginning also shows the earlier ones.")
        if not as_json:
            headings = _LINE.format("partition", "version", "count", "error bound", "stream", "key")
            click.secho(headings, bold=True)
        for update in subscription.drain() if stop_at_end else subscription:
            try:
                if as_json:
                    print_json(_as_dict(update, top))
                else:
                    click.echo(_as_line(update))
            except ConflictError as error:
                _warn(error)


def _warn(error: Exception) -> None:
    notice(f"warning: {error}")


def _as_dict(update: Update, top: int) -> dict[str, Any]:
    sketch = update.sketch
    fields = update.shard._asdict() | {"version": update.version, "removed": sketch is None}
    return fields if sketch is None else fields | summarize(sketch, top)


def _as_line(update: Update) -> str:
    count, bound = "removed", "-"
    if (sketch := update.sketch) is not None:
        count = number(sketch.count)
        bound = "none" if sketch.error_bound is None else upper_bound(sketch.error_bound)
    names = printable(update.stream), printable(update.key)
    return _LINE.format(update.shard.partition, update.version, count, bound, *names)
