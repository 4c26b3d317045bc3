"""The `sketchpipe` command. Each sub-command is a module here with a `command` in it."""

import importlib
import os
import sys

import click

from sketchpipe.app._tools.terminal import printable

_COMMANDS = (
    *("demo", "dev", "worker"),
    *("init", "check"),
    *("produce", "query", "keys", "snapshots", "sketch", "load", "evaluate"),
    *("drift", "timeline", "changes", "alerts", "score", "anomalies", "track"),
    *("status", "dead-letters", "reset", "restore"),
)


class _LazyGroup(click.Group):
    """Imports only the chosen command, so that a query does not wait for Faust to load."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        command.name = cmd_name
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sketchpipe")
def cli() -> None:
    """Keep a small sketch per key of a Kafka stream, and ask it questions."""


def main() -> None:
    from sketchpipe.operators import SketchError
    from sketchpipe.schemas.errors import SketchpipeError

    try:
        cli(prog_name="sketchpipe")
    except (SketchpipeError, SketchError) as error:
        click.echo(f"sketchpipe: {printable(str(error))}", err=True)
        sys.exit(1)
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
