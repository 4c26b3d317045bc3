"""`sketchpipe load`: drive a running stack, measure it, and check its answers."""

import contextlib
import secrets
import signal
import sys
from collections.abc import Iterator
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, not_nan, with_config
from sketchpipe.app._tools.load.plan import (
    MAX_BATCH,
    MAX_DIM,
    MAX_KEYS,
    ROW_FORMATS,
    Plan,
    check_reads_bare_values,
)
from sketchpipe.app._tools.load.probes import stream_state
from sketchpipe.app._tools.load.report import StatusLine, print_report
from sketchpipe.app._tools.load.run import LoadTest
from sketchpipe.app._tools.load.shapes import SHAPES
from sketchpipe.app._tools.terminal import notice, print_json
from sketchpipe.app.client import Client
from sketchpipe.schemas._records import tracked_refusal
from sketchpipe.schemas._text import parse_seconds
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError

_MISMATCH, _UNFINISHED = 3, 4
_DEFAULT_DIM, _DEFAULT_KEYS = 128, 16
_MAX_SECONDS = 86_400
_MISMATCHES_SHOWN = 10


def _seconds(_: click.Context, __: click.Parameter, text: str) -> float:
    with contextlib.suppress(ValueError):
        seconds = parse_seconds(text) if text[-1:].isalpha() else float(text)
        if 0.1 <= seconds <= _MAX_SECONDS:
            return seconds
    raise click.BadParameter("give a time from 100ms to 24h, such as 30s or 5m")


@click.command(context_settings={"show_default": True})
@click.argument("stream", required=False)
@click.option(
    "--shape",
    type=click.Choice(list(SHAPES)),
    help="Send JSON objects of this kind. It sets the defaults of --keys, --skew and --dim.",
)
@click.option(
    "--rate",
    type=click.FloatRange(0.01, 1e10),
    callback=not_nan,
    metavar="N",
    help="Rows or items a second. [default: flat out]",
)
@click.option(
    "--duration", default="30s", callback=_seconds, metavar="TIME", help="How long to send."
)
@click.option(
    "--dim",
    type=click.IntRange(1, MAX_DIM),
    metavar="N",
    help=f"Columns of a row. [default: the stream's, or {_DEFAULT_DIM}]",
)
@click.option(
    "--keys",
    type=click.IntRange(1, MAX_KEYS),
    metavar="N",
    help=f"How many keys. [default: {_DEFAULT_KEYS}]",
)
@click.option(
    "--skew",
    type=click.FloatRange(0, 10),
    callback=not_nan,
    metavar="S",
    help="The nth key's share is 1/n^S: 0 is even, 1 is Zipf's law. [default: 0]",
)
@click.option(
    "--batch",
    type=click.IntRange(1, MAX_BATCH),
    default=1,
    metavar="N",
    help="Rows or items in each Kafka record.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(ROW_FORMATS),
    help="[default: the stream's; for batches, npy or msgpack]",
)
@click.option(
    "--wait",
    default="2m",
    callback=_seconds,
    metavar="TIME",
    help="The longest wait for the stack to catch up, and again for the checks.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="For the data.")
@json_option
@with_config("brokers", "url")
def command(
    config: Config,
    stream: str | None,
    shape: str | None,
    keys: int | None,
    skew: float | None,
    duration: float,
    dim: int | None,
    form: str | None,
    wait: float,
    as_json: bool,
    **more: Any,
) -> None:
    """Load-test a stream of a running stack, and check its answers.

    STREAM is rows unless given, or with --shape, load-SHAPE. The run's keys have a prefix of their
    own, and stay in the stream.
    Exits with 3 if a count or a bound is wrong, and with 4 if the stack does not catch up.
    """
    stream, usual = stream or (f"load-{shape}" if shape else "rows"), SHAPES.get(shape or "")
    with Client(config) as client:
        if shape and usual:
            usual.check(
                shape, {each["name"]: each for each in client.streams()}.get(stream), stream
            )
        state = stream_state(client, stream)
        if "protocol" in state["settings"]:
            raise tracked_refusal(stream)
        packed = "npy" if state["kind"] == "rows" else "msgpack"
        form = form or (state["format"] if more["batch"] == 1 else packed)
        if not shape:
            check_reads_bare_values(stream, state.get("fields") or {}, form)
        plan = Plan(
            stream=stream,
            kind=state["kind"],
            prefix=f"load-{secrets.token_hex(6)}-",
            format=form,
            dim=_choose_dim(
                client, state, dim or (None if state["dim"] or not usual else usual.dim)
            ),
            keys=keys or (usual.keys if usual else _DEFAULT_KEYS),
            skew=(usual.skew if usual else 0.0) if skew is None else skew,
            shape=shape,
            duration_seconds=duration,
            **more,
        )
        with contextlib.closing(StatusLine(plan.kind)) as line:
            test = LoadTest(client, plan, state, wait, line.show)
            with _stopping_early(test):
                notice(f"Sending to {stream} for {duration:g} s, with keys under {plan.prefix}")
                report = test.run()
    (print_json if as_json else print_report)(report)
    _conclude(report)


def _choose_dim(client: Client, state: dict[str, Any], given: int | None) -> int | None:
    """Defaults to the dimension of the existing keys, since other dimensions cannot merge."""
    stream = state["name"]
    if state["kind"] == "items":
        if given:
            raise ConfigError(f"--dim is for rows, and {stream} holds items")
        return None
    if fixed := state["dim"]:
        if given not in (None, fixed):
            raise ConfigError(f"stream {stream} takes rows of dimension {fixed}, not {given}")
        return int(fixed)
    key = next(client.keys(stream), None)
    held = None if key is None else client.summary(stream, key, top=1)["dim"]
    if held and given not in (None, held):
        notice(f"warning: {stream} has keys of dimension {held}, which will not merge with these")
    return given or held or _DEFAULT_DIM


@contextlib.contextmanager
def _stopping_early(test: LoadTest) -> Iterator[None]:
    """The first signal ends the sending, and what was sent is still checked. The second quits."""

    def handle(number: int, _: object) -> None:
        if test.stop_sending.is_set():
            sys.exit(128 + number)
        test.stop_sending.set()

    with contextlib.ExitStack() as exits:
        for number in (signal.SIGINT, signal.SIGTERM):
            exits.callback(signal.signal, number, signal.signal(number, handle))
        yield


def _conclude(report: dict[str, Any]) -> None:
    for warning in report["warnings"]:
        notice(f"warning: {warning}")
    if report["unfinished"]:
        notice(f"sketchpipe: {report['unfinished']}")
        sys.exit(_UNFINISHED)
    if mismatches := report["mismatches"]:
        for mismatch in mismatches[:_MISMATCHES_SHOWN]:
            notice(f"mismatch: {mismatch}")
        notice(f"sketchpipe: the answers differ from the ledger in {len(mismatches):,} ways")
        sys.exit(_MISMATCH)
