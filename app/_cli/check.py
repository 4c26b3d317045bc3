"""`sketchpipe check`: whether a worker would run, and count what is in the topics."""

import sys

import click

from sketchpipe.app._cli.options import json_option, sample_option, with_config
from sketchpipe.app._tools.survey.checks import Checks
from sketchpipe.app._tools.survey.findings import Finding
from sketchpipe.app._tools.survey.rights import all_commands
from sketchpipe.app._tools.terminal import print_json, printable
from sketchpipe.schemas.config import Config


@click.command()
@sample_option("How many of each topic's newest records to try.")
@click.option(
    "--setup", is_flag=True, help="Only print the commands that create all topics and ACLs."
)
@json_option
@with_config("brokers", "redis_url", "schema_registry_url")
def command(config: Config, sample: int, setup: bool, as_json: bool) -> None:
    """Check the config, the servers, the rights, stored state and a sample of each stream.

    Creates and commits nothing. Exits with 1 if there is a problem.
    """
    if setup:
        _print_commands(all_commands(config), as_json)
        return
    findings, checks = [], Checks(config, sample)
    valid = Finding("config", "ok", f"valid, with streams {', '.join(config.streams)}")
    for group in ([valid], checks.run()):
        for finding in group:
            findings.append(finding)
            if not as_json:
                click.echo(printable(f"{finding.level:8}{finding.subject}: {finding.message}"))
    passed = all(finding.level != "problem" for finding in findings)
    if as_json:
        listed = [finding._asdict() for finding in findings]
        print_json({"ok": passed, "findings": listed, "commands": checks.commands})
    elif checks.commands:
        click.echo("\nAn administrator can mend the topics and rights with:\n")
        _print_commands(checks.commands, as_json)
    if not passed:
        sys.exit(1)


def _print_commands(commands: list[str], as_json: bool) -> None:
    if as_json:
        print_json({"commands": commands})
    else:
        click.echo("\n".join(map(printable, commands)))
