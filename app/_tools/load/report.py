"""A run on the terminal: its progress, and its report as a table."""

import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

import click

from sketchpipe.app._tools.tables import number, print_table, upper_bound
from sketchpipe.app._tools.terminal import notice, printable

_LIVE_EVERY_S = 0.25
_PLAIN_EVERY_S = 5.0


class StatusLine:
    """One line on standard error: rewritten on a terminal, repeated now and then elsewhere."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._live = sys.stderr.isatty()
        self._started = self._shown_at = time.monotonic()

    def show(self, phase: str, sent: int, lag: int) -> None:
        now = time.monotonic()
        if now - self._shown_at < (_LIVE_EVERY_S if self._live else _PLAIN_EVERY_S):
            return
        self._shown_at = now
        line = f"{now - self._started:.0f} s, {phase}: {sent:,} {self._unit} sent, lag {lag:,}"
        if self._live:
            click.echo(f"\r{line}\x1b[K", err=True, nl=False)
        else:
            notice(line)

    def close(self) -> None:
        if self._live:
            click.echo("\r\x1b[K", err=True, nl=False)


def print_report(report: Mapping[str, Any]) -> None:
    for label, text in _facts(report):
        click.echo(printable(f"{label:<16}{text}"))
    if not (checks := report["checks"]):
        return
    click.echo()
    print_table(
        ("counted", "sent", "true error", "bound", "holds", "key"),
        [
            (
                *("-" if row[n] is None else number(row[n]) for n in ("count", "sent", "error")),
                "-" if row["error_bound"] is None else upper_bound(row["error_bound"]),
                "yes" if row["holds"] else "NO",
                row["key"] or "all keys",
            )
            for row in checks["sketches"]
        ],
    )
    if report["ok"]:
        click.echo("\nEvery count and bound matches the ledger.")


def _facts(report: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    plan, lag = report["plan"], report["lag"]
    unit = plan["kind"]
    dim = f" of dimension {plan['dim']:,}" if plan["dim"] else ""
    yield "Stream", f"{plan['stream']}, {plan['keys']:,} keys under {plan['prefix']}"
    yield "Sent", f"{report['sent']:,} {unit}{dim} in {report['sending_seconds']:,.1f} s"
    yield "Records", f"{report['records']:,} of {report['record_bytes']:,} bytes, {plan['format']}"
    asked = "flat out" if plan["rate"] is None else f"{number(plan['rate'])} asked"
    yield "Send rate", f"{report['send_rate']:,.0f} {unit} a second ({asked})"
    if report["sustained_rate"] is not None:
        drain = f"with the {report['drain_seconds']:,.1f} s to drain"
        yield "Sustained rate", f"{report['sustained_rate']:,.0f} {unit} a second, {drain}"
    yield "Lag", f"{lag['max']:,} records at most, {lag['at_end']:,} when sending ended"
    yield "Freshness", _timings(report["freshness_seconds"])
    yield "Query latency", _timings(report["query_seconds"])


def _timings(timings: Mapping[str, Any]) -> str:
    if not timings["samples"]:
        return "not measured"
    figures = (f"{name} {1000 * timings[name]:,.0f} ms" for name in ("p50", "p99", "max"))
    return f"{', '.join(figures)} ({timings['samples']:,} samples)"
