"""`sketchpipe init`: a config for a topic that already has records."""

import shlex
from pathlib import Path
from typing import get_args

import click

from sketchpipe.app._cli.options import sample_option, with_config
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._settings import DEFAULT_FILE
from sketchpipe.app._tools.survey.draft import draft
from sketchpipe.app._tools.survey.sample import take_sample
from sketchpipe.app._tools.terminal import notice
from sketchpipe.schemas._settings.stream import Format
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, NotFoundError


@click.command()
@click.option("-t", "--topic", required=True, help="The topic to sample.")
@click.option(
    "-o",
    "--output",
    default=str(DEFAULT_FILE),
    show_default=True,
    metavar="FILE",
    help="Where to write, or - for standard output.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
@click.option("--format", type=click.Choice(get_args(Format)), help="[default: guessed]")
@click.option(
    "--protobuf-descriptor", metavar="FILE", help="A descriptor set, if no registry has the schema."
)
@click.option("--protobuf-message", metavar="NAME", help="The values' message in that set.")
@sample_option("How many of the newest records to look at.")
@with_config("brokers", "schema_registry_url")
def command(
    config: Config,
    topic: str,
    output: str,
    force: bool,
    format: str | None,
    sample: int,
    protobuf_descriptor: str | None,
    protobuf_message: str | None,
) -> None:
    """Sample a topic, and write a config that counts its records."""
    path = None if output == "-" else Path(output)
    exists = f"{path} exists: pass --force to replace it, or choose another file with --output"
    if path and path.exists() and not force:
        raise ConfigError(exists)
    decoding = {}
    if protobuf_descriptor or protobuf_message:
        if not (protobuf_descriptor and protobuf_message and format in (None, "protobuf")):
            raise ConfigError(
                "--protobuf-descriptor and --protobuf-message go together, and with no other format"
            )
        format = "protobuf"
        decoding = {
            "protobuf_descriptor": protobuf_descriptor,
            "protobuf_message": protobuf_message,
        }
    cluster = Cluster(config)
    if topic not in (topics := cluster.topics()):
        hint = suggestion(topic, topics) if topics else "the cluster has none"
        raise NotFoundError(f"no topic {quoted(topic)}: {hint[:300]}")
    sampled = take_sample(config, cluster, topic, sample)
    text, trials, notes = draft(config, topic, sampled, format, **decoding)
    if path is None:
        click.echo(text, nl=False)
    else:
        try:
            with path.open("w" if force else "x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            raise ConfigError(exists) from None
        except OSError as error:
            raise ConfigError(f"cannot write {path}: {error.strerror}") from None
    for name, trial in trials.items():
        total = trial.counted + trial.rejected
        rest = f". Of the rest: {trial.reason}" if trial.rejected else ""
        left_out = f", after where left out {trial.filtered:,} more" if trial.filtered else ""
        notice(
            f"Stream {name} counts {trial.counted:,} of {total:,} sampled records{left_out}{rest}"
        )
    for note in notes:
        notice(note)
    if path:
        flag = "" if path == DEFAULT_FILE else f" -c {shlex.quote(output)}"
        notice(f"Wrote {path}. Read it, then run: sketchpipe worker{flag}")
