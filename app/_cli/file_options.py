"""The flags that say how to read a file, shared by the commands that read one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from sketchpipe.app._cli.options import together
from sketchpipe.app._tools.files import FORMATS, ReadOptions
from sketchpipe.app._tools.files.options import Choice
from sketchpipe.schemas._records import MAX_MAGNITUDE
from sketchpipe.schemas._text import check_time_format
from sketchpipe.schemas.config import Limits

_Command = Callable[..., Any]
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def _encoding(_: click.Context, __: click.Parameter, name: str | None) -> str | None:
    try:
        if name is not None:
            "a".encode(name).decode(name, "surrogateescape")
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is not a text encoding; try cp1252") from None
    return name


def _delimiter(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    mark = _DELIMITERS.get(text.lower(), text)
    if len(mark) != 1 or mark in '"\r\n\0':
        raise click.BadParameter("give one character other than a quote, or tab or space")
    return mark


def _decimal(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    if text is not None and text.lower() not in _DECIMALS:
        raise click.BadParameter("give point or comma")
    return None if text is None else _DECIMALS[text.lower()]


def _fill(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not abs(value) <= MAX_MAGNITUDE:
        raise click.BadParameter(f"give a finite number within ±{MAX_MAGNITUDE:g}")
    return value


def _time_format(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    try:
        check_time_format(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    return text


def _one_list(_: click.Context, __: click.Parameter, lists: tuple[str, ...]) -> str | None:
    return ",".join(lists) if lists else None


def _joined(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> Choice:
    return names or None


_file_options = together(
    click.option(
        "--format",
        type=click.Choice(FORMATS, case_sensitive=False),
        help="[default: by the name or the content]",
    ),
    click.option(
        "--columns",
        metavar="LIST",
        multiple=True,
        callback=_one_list,
        help="The row's columns, by name or position: a,b or 2-5. [default: those with numbers]",
    ),
    click.option(
        "--exclude",
        metavar="LIST",
        multiple=True,
        callback=_one_list,
        help="Columns to leave out of the row.",
    ),
    click.option(
        "--item-column",
        metavar="COLUMN",
        multiple=True,
        callback=_joined,
        help="Count this column's values as items. Repeat it to join several, as in a/b.",
    ),
    click.option("--weight-column", metavar="COLUMN", help="The items' weights. [default: 1]"),
    click.option(
        "--split",
        metavar="CHAR",
        callback=_delimiter,
        help="Read several items a line: space for words, or a character such as a comma.",
    ),
    click.option(
        "--json-path", metavar="PATH", help="The list of records in a JSON document, as in a.b."
    ),
    click.option(
        "--index-base",
        metavar="0|1",
        type=click.IntRange(0, 1),
        help="svmlight's first index. [default: 0 if the file has one, else 1]",
    ),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the table starts with column names. [default: detected]",
    ),
    click.option(
        "--delimiter",
        metavar="CHAR",
        callback=_delimiter,
        help="A character, tab or space. [default: detected]",
    ),
    click.option(
        "--decimal",
        metavar="point|comma",
        callback=_decimal,
        help="The decimal mark; the other one then groups thousands. [default: detected]",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_encoding,
        help="Such as cp1252, for a file with no byte-order mark. [default: UTF-8]",
    ),
    click.option(
        "--quotes/--no-quotes",
        default=True,
        help="Whether quotes enclose cells, or are plain text.",
    ),
    click.option(
        "--skip-lines",
        metavar="N",
        type=click.IntRange(0),
        default=0,
        help="Pass over N lines at the top, such as a title.",
    ),
    click.option(
        "--totals",
        type=click.Choice(["skip", "keep"]),
        help="What to do with rows of totals and subtotals. [default: stop]",
    ),
    click.option(
        "--fill",
        metavar="NUMBER",
        type=float,
        callback=_fill,
        help="Stands in for empty cells, NA and NaN. [default: stop]",
    ),
    click.option(
        "--bad-lines",
        type=click.Choice(["stop", "skip"]),
        default="stop",
        show_default=True,
        help="What to do with a line that cannot be read. Skipped lines are counted.",
    ),
)

# Separate from the others, because not every command takes them.
skip_option = click.option(
    "--skip",
    metavar="N",
    type=click.IntRange(0),
    default=0,
    help="Resume: pass over the first N rows or items.",
)
key_column_option = click.option(
    "--key-column",
    metavar="COLUMN",
    multiple=True,
    callback=_joined,
    help="The column that holds each record's key. Repeat it to join several, as in a/b.",
)
time_format_option = click.option(
    "--time-format",
    metavar="FORMAT",
    callback=_time_format,
    help="Of --time-column: s, ms, us, ns, days, or a pattern like %d/%m/%Y. [default: detected]",
)
dim_option = click.option(
    "--dim",
    "sparse_dim",
    metavar="N",
    type=click.IntRange(1, Limits().dim),
    help="The length of a row. [default: in svmlight, by the highest index]",
)


def with_file_options(function: _Command) -> _Command:
    """Add the flags, and pass them to the command as one `reading`.

    Any other flag of the command that is named as a field of `ReadOptions` goes into it too.
    """

    @functools.wraps(function)
    def run(**arguments: Any) -> Any:
        names = [f.name for f in dataclasses.fields(ReadOptions) if f.name in arguments]
        reading = ReadOptions(**{name: arguments.pop(name) for name in names})
        return function(reading=reading, **arguments)

    return _file_options(run)
