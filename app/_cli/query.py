"""`sketchpipe query`: merge keys of a stream and print the summary."""

from pathlib import Path
from typing import Any

import click

from sketchpipe.app._cli.export import export, output_option
from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import route_options, selection_options, summary_options
from sketchpipe.app._tools.tables import print_summary
from sketchpipe.app._tools.terminal import print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import Config


@click.command()
@click.argument("stream")
@selection_options
@summary_options
@route_options
@json_option
@output_option
@with_config("url", "brokers")
def command(
    config: Config, stream: str, as_json: bool, output: Path | None, **question: Any
) -> None:
    """Merge keys of STREAM (all by default) and print the summary."""
    with Client(config) as client:
        summary = client.summary(stream, **question)
    if output:
        export(summary, output, summary.get("columns"))
    (print_json if as_json else print_summary)(summary)
