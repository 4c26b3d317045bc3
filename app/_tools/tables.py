"""Summaries as plain text.

Cells are padded and never cut, and users' text goes in the last column, where it cannot push a
number out of line. The layout does not depend on the terminal, so a pipe gets the same text.
"""

import decimal
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click
import numpy as np

from sketchpipe.app._tools.terminal import notice, printable
from sketchpipe.schemas._text import counted

_WIDTH = 80
_DIGITS = 6
_LOADINGS = 3
_UP = decimal.Context(prec=_DIGITS, rounding=decimal.ROUND_CEILING)
_DOWN = decimal.Context(prec=_DIGITS, rounding=decimal.ROUND_FLOOR)


def number(value: float, rounding: decimal.Context | None = None) -> str:
    """Whole numbers in full, others to six digits."""
    if isinstance(value, int) or (abs(value) < 1e15 and value == int(value)):
        return f"{int(value):,}"
    if rounding:
        value = float(rounding.create_decimal(repr(float(value))))
    if 10 ** (_DIGITS - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.{_DIGITS}g}"


def upper_bound(value: float) -> str:
    """Rounded up, so that what is printed is still a bound."""
    return number(value, _UP)


def lower_bound(value: float) -> str:
    return number(value, _DOWN)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Columns of numbers, aligned right, and a last column of text."""
    table = [headings, *rows]
    widths = [max(len(row[n]) for row in table) for n in range(len(headings) - 1)]
    lines = ["  ".join([*map(str.rjust, row, widths), printable(row[-1])]) for row in table]
    lines[0] = click.style(lines[0], bold=True)
    click.echo("\n".join(lines))


def print_facts(labelled: Iterable[tuple[str, str]]) -> None:
    for label, text in labelled:
        lines = textwrap.wrap(
            printable(text),
            _WIDTH,
            initial_indent=f"{label:<14}",
            subsequent_indent=" " * 14,
            break_long_words=False,
            break_on_hyphens=False,
        )
        click.echo("\n".join(lines))


def print_warnings(answer: Mapping[str, Any]) -> None:
    for warning in answer.get("warnings") or ():
        notice(f"warning: {warning}")


def print_summary(summary: Mapping[str, Any]) -> None:
    """Print what `summarize` or the API gave. Warnings go to standard error."""
    print_facts(facts(summary))
    click.echo()
    if summary["kind"] == "rows":
        _print_components(summary)
    elif "lookups" not in summary and "heavy_hitters" not in summary:
        _print_items(summary["items"])
    if "lookups" in summary:
        click.echo("Looked up:")
        _print_items(summary["lookups"])
    if "heavy_hitters" in summary:
        promise = summary["mode"].replace("-", " ")
        click.echo(f"Above {100 * summary['share']:g}% of the total weight, with {promise}:")
        _print_items(summary["heavy_hitters"])
    if "samples" in summary:
        click.echo()
        sampled = [(number(s["weight"]), _row_start(s["row"])) for s in summary["samples"]]
        print_table(("weight", "sampled row"), sampled)
    print_warnings(summary)


def facts(summary: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    if "stream" in summary:
        merged = [counted(summary[f"{n}s"], n) for n in ("key", "shard") if f"{n}s" in summary]
        yield "Stream", ", ".join([summary["stream"], *merged])
    if "since" in summary:
        yield "Range", f"{summary['since']} to {summary['until']}"
    centred = ", centred" if summary.get("center") else ""
    centred = ", standardized" if summary.get("standardize") else centred
    yield "Sketch", f"{summary['algorithm']}, size {summary['size']:,}{centred}"
    dim = f" of dimension {summary['dim']:,}" if summary.get("dim") else ""
    yield "Count", counted(summary["count"], summary["kind"].removesuffix("s")) + dim
    yield "Total weight", number(summary["total_weight"])
    if tracking := summary.get("tracking"):
        state = "{protocol}, epsilon {epsilon:g}, {active_sites:,} of {sites:,} sites active"
        yield "Tracking", state.format_map(tracking)
        yield "Unreported", f"a weight of at most {upper_bound(tracking['unreported_weight'])}"
    yield "Error bound", _error_bound(summary)
    if summary.get("guarantee") == "probable":
        chance = summary.get("failure_probability")
        fails = "" if chance is None else f": it fails with probability at most {chance:.2g}"
        yield "Guarantee", f"the bound is probable, not certain{fails}"
    if summary.get("as_of"):
        age = summary.get("age_seconds")
        yield "As of", summary["as_of"] + ("" if age is None else f" ({age:,.1f} s ago)")
    if summary.get("lag") is not None:
        yield "Lag", counted(summary["lag"], "record")
    if summary.get("skipped"):
        yield "Skipped", counted(summary["skipped"], "record")


def _error_bound(summary: Mapping[str, Any]) -> str:
    bound = summary["error_bound"]
    if bound is None:
        return "none: this algorithm gives no guarantee"
    whole, name = summary["total_weight"], "total weight"
    if summary.get("center"):
        whole, name = summary["scatter"], "scatter about the mean"
    if summary.get("standardize"):
        name = "standardized scatter"
    share = f" ({number(float(f'{100 * bound / whole:.3g}'))}% of the {name})" if whole else ""
    return upper_bound(bound) + (share if bound else "")


def _print_components(summary: Mapping[str, Any]) -> None:
    columns = (summary[n] for n in ("singular_values", "explained_variance_ratio", "components"))
    rows = [
        (str(rank), number(value), f"{ratio:.2%}", _loadings(component, summary.get("columns")))
        for rank, (value, ratio, component) in enumerate(zip(*columns, strict=True), 1)
    ]
    if rows:
        entries = f"largest entries ({'column' if summary.get('columns') else 'index'}:value)"
        print_table(("#", "singular value", "variance", entries), rows)
    else:
        click.echo("No components.")


def _loadings(component: Sequence[float], names: Sequence[str] | None) -> str:
    largest = np.argsort(-np.abs(component), kind="stable")[:_LOADINGS]
    if names:
        return "  ".join(f"{names[index]}:{component[index]:+.3f}" for index in largest)
    digits = len(str(len(component) - 1))
    return "  ".join(f"{index:>{digits}}:{component[index]:+.3f}" for index in largest)


def _row_start(row: Sequence[float]) -> str:
    return "  ".join(f"{value:.4g}" for value in row[:6]) + ("  …" if len(row) > 6 else "")


def _print_items(entries: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        (
            str(rank),
            number(entry["estimate"]),
            lower_bound(entry["lower"]),
            upper_bound(entry["upper"]),
            entry["item"],
        )
        for rank, entry in enumerate(entries, 1)
    ]
    if rows:
        print_table(("#", "estimate", "lower", "upper", "item"), rows)
    else:
        click.echo("No items.")
