"""Writing to a terminal, with control characters in users' text escaped."""

import json
from typing import Any

import click


def printable(text: str) -> str:
    """`text` with escapes, newlines and other control characters spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def notice(message: str) -> None:
    click.echo(printable(message), err=True)


def print_json(value: Any) -> None:
    """One line of JSON, in ASCII so that no terminal takes any of it for a command."""
    click.echo(json.dumps(value))
