"""`sketchpipe track`: be one site of a tracked stream."""

import dataclasses

import click

from sketchpipe.app._cli.file_options import dim_option, skip_option, with_file_options
from sketchpipe.app._cli.options import with_config
from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._cli.signals import Signals
from sketchpipe.app._tools.files import FileReader, ReadOptions
from sketchpipe.app._tools.terminal import notice, printable
from sketchpipe.app.client import Client, Site
from sketchpipe.schemas._text import counted, parse_seconds
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import SketchpipeError


def _quiet(_: click.Context, __: click.Parameter, text: str) -> float | None:
    try:
        return None if text == "never" else parse_seconds(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("stream")
@click.argument("file")
@click.option("--key", metavar="KEY", help="The key that this site adds to. [default: default]")
@click.option(
    "--quiet-time",
    metavar="DURATION",
    default="10s",
    show_default=True,
    callback=_quiet,
    help="Send all that is held back after this long without input; or never.",
)
@dim_option
@skip_option
@with_config("brokers", "url")
@with_file_options
def command(
    stream: str,
    file: str,
    key: str | None,
    quiet_time: float | None,
    reading: ReadOptions,
    config: Config,
) -> None:
    """Sketch a file here, and send a tracked stream only what it needs.

    FILE is anything that `sketchpipe produce` reads. Give - for standard input.
    """
    with Client(config) as client, Signals() as signals:
        target = client.stream(stream)
        reading = dataclasses.replace(
            reading,
            kind=target.kind,
            limits=config.limits,
            tell_order=True,
            sparse_dim=reading.sparse_dim or target.dim,
        )
        site, noun = client.site(stream, key, quiet=quiet_time), target.kind.removesuffix("s")
        try:
            with (
                Progress("Tracked") as progress,
                FileReader(file, reading, progress.notice) as reader,
            ):
                for batch in signals.between(reader):
                    site.update(batch.records, batch.weights)
                    progress.update(site.count, target.kind, reader.fraction)
        except SketchpipeError as error:
            raise SketchpipeError(f"{error}. {_stop(client, site, noun, reading.skip)}") from None
        except KeyboardInterrupt:
            notice(f"sketchpipe: interrupted. {_stop(client, site, noun, reading.skip)}")
            raise SystemExit(128 + signals.received) from None
        if failure := _close(client, site, noun):
            raise SketchpipeError(failure)
    click.echo(
        printable(
            f"Tracked {counted(site.count, noun)} for {stream} in "
            f"{counted(site.messages, 'message')} of {site.bytes_sent:,} bytes in all."
        )
    )


def _close(client: Client, site: Site, noun: str) -> str | None:
    """What went wrong, if anything."""
    try:
        client.close()
    except SketchpipeError as error:
        return f"Of {counted(site.count, noun)}, what the site held back is lost: {error}"
    return None


def _stop(client: Client, site: Site, noun: str, skip: int) -> str:
    if failure := _close(client, site, noun):
        return failure
    if not skip + site.count:
        return "Nothing was sent"
    return (
        f"Tracked {counted(site.count, noun)}; to resume without repeats, run it again with "
        f"--skip {skip + site.count}"
    )
