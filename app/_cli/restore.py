"""`sketchpipe restore`: rebuild Redis from the snapshot topic."""

import click

from sketchpipe.app._cli.maintenance import maintenance
from sketchpipe.app._cli.options import with_config
from sketchpipe.app._recovery.restore import restore
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("streams", nargs=-1, metavar="[STREAM]...")
@click.option("--partial", is_flag=True, help="Go ahead even if records would be missing.")
@with_config("brokers", "redis_url")
def command(config: Config, streams: tuple[str, ...], partial: bool) -> None:
    """Rebuild lost, outdated or damaged partitions from the snapshot topic.

    Sound partitions are left alone, and workers may keep running. They then replay from Kafka
    what the snapshots did not yet cover.
    """
    for stream in streams or config.streams:
        restored = restore(maintenance(config, stream), partial)
        for partition, why, shards, offset in restored:
            click.echo(
                f"Restored {partition}, as {why}: {shards:,} shards, from offset {offset:,}."
            )
        if not restored:
            click.echo(f"Stream {stream} needs no restoring.")
