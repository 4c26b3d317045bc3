"""`sketchpipe reset`: remove stored state."""

import click

from sketchpipe.app._cli.maintenance import maintenance, monitor_writer
from sketchpipe.app._cli.options import with_config
from sketchpipe.app._query.choice import name_keys
from sketchpipe.app._recovery.reset import reset_keys, reset_stream
from sketchpipe.app._tools.terminal import printable
from sketchpipe.operators import as_text
from sketchpipe.schemas._text import counted
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@click.option("--key", "keys", multiple=True, metavar="K", help="Only this key. May be repeated.")
@click.option("--from-beginning", is_flag=True, help="Count again all that the topic still holds.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask for confirmation.")
@with_config("brokers", "redis_url")
def command(
    config: Config, stream: str, keys: tuple[str, ...], from_beginning: bool, yes: bool
) -> None:
    """Remove a stream's sketches, or some keys', and write tombstones.

    Workers may keep running. Counting goes on from the last checkpoint's offset, unless
    --from-beginning is given.
    """
    if keys and from_beginning:
        raise click.UsageError("--from-beginning applies to a whole stream, not to --key")
    names = [as_text(key.encode(errors="surrogateescape")) for key in dict.fromkeys(keys)]
    job = maintenance(config, stream)
    if not yes:
        what = name_keys(names) if names else "every key"
        question = f"Remove {what} of stream {stream} from pipeline {config.name}, for good?"
        click.confirm(printable(question), abort=True, err=True)
    monitor = monitor_writer(config, stream)
    removed = (
        reset_keys(job, names, monitor) if names else reset_stream(job, from_beginning, monitor)
    )
    click.echo(f"Reset {stream}: wrote {counted(removed, 'tombstone')}.")
