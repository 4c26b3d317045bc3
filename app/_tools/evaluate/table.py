"""A report as text."""

import click

from sketchpipe.app._tools.evaluate.report import Report
from sketchpipe.app._tools.tables import print_table
from sketchpipe.app._tools.terminal import printable


def print_report(report: Report) -> None:
    click.echo(printable(report.title) + "\n")
    rows = [
        ["-" if row[c.key] is None else format(row[c.key], c.style) for c in report.columns]
        + [row["label"]]
        for row in report.results
    ]
    print_table([*(column.heading for column in report.columns), "algorithm"], rows)
    click.echo("\n" + "\n".join(report.notes))
