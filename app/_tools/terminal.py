"""Writing to a terminal without letting users' text act on it."""

import json
from typing import Any

import click
from rich.console import Console


def printable(text: str) -> str:
    """`text` with escapes, newlines and other control characters spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes in what it is given."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def notice(message: str) -> None:
    click.echo(printable(message), err=True)


def print_json(value: Any) -> None:
    """One line of JSON, in ASCII so that no terminal takes any of it for a command."""
    click.echo(json.dumps(value))
