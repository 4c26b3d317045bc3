"""`sketchpipe check`: whether a worker would run, and count what is in the topics."""

import sys

import click

from sketchpipe.app._cli.options import json_option, sample_option, with_config
from sketchpipe.app._tools.survey.checks import Checks
from sketchpipe.app._tools.survey.findings import Finding
from sketchpipe.app._tools.terminal import print_json, printable
from sketchpipe.schemas.config import Config


@click.command()
@sample_option("How many of each topic's newest records to try.")
@json_option
@with_config("brokers", "redis_url", "schema_registry_url")
def command(config: Config, sample: int, as_json: bool) -> None:
    """Check the config, the servers, stored state and a sample of each stream.

    Creates and commits nothing. Exits with 1 if there is a problem.
    """
    findings = []
    valid = Finding("config", "ok", f"valid, with streams {', '.join(config.streams)}")
    for group in ([valid], Checks(config, sample).run()):
        for finding in group:
            findings.append(finding)
            if not as_json:
                click.echo(printable(f"{finding.level:8}{finding.subject}: {finding.message}"))
    passed = all(finding.level != "problem" for finding in findings)
    if as_json:
        print_json({"ok": passed, "findings": [finding._asdict() for finding in findings]})
    if not passed:
        sys.exit(1)
