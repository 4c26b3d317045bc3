"""`sketchpipe score`: how unusual each row of a file is."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from sketchpipe.app._cli.change_tables import Scored, print_scores, print_scores_json
from sketchpipe.app._cli.file_options import dim_option, with_file_options
from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._cli.question_options import route_options, selection_options
from sketchpipe.app._tools.files import FileReader, ReadOptions
from sketchpipe.app.client import Client
from sketchpipe.operators import RowSketch, Scores, Subspace, create
from sketchpipe.schemas._answers import SCORE_RANK
from sketchpipe.schemas._answers.scores import at_default_rank, describe_basis, subspace_of
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.summaries import summarize

_OF_STREAMS = ("keys", "prefix", "since", "until", "via", "timeout")
_OF_FILES = ("algorithm", "size", "center", "standardize")


@click.command()
@click.argument("names", metavar="[STREAM] FILE", nargs=-1)
@click.option("--against", metavar="FILE", help="In place of a stream: a file of usual rows.")
@click.option(
    "--rank",
    type=click.IntRange(1, 4096),
    metavar="K",
    help="How many components count as usual. [default: 10, or by the spectrum of narrow rows]",
)
@click.option(
    "--top",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help="Only the N most unusual rows, worst first. [default: all, in file order]",
)
@click.option(
    "--by",
    type=click.Choice(Scores._fields),
    default="distance",
    show_default=True,
    help="The score that --top goes by.",
)
@selection_options
@route_options
@click.option(
    "--algorithm",
    metavar="NAME",
    help="With --against. [default: lean-fd, or covariance with --standardize]",
)
@click.option("--size", type=int, help="With --against. [default: 32, or twice the rank if more]")
@click.option(
    "--center/--no-center",
    default=None,
    help="With --against: subtract the mean. [default: if the algorithm can]",
)
@click.option(
    "--standardize", is_flag=True, help="With --against: scale each column to variance 1."
)
@json_option
@with_config("url", "brokers")
@dim_option
@with_file_options
def command(
    config: Config,
    names: tuple[str, ...],
    against: str | None,
    rank: int | None,
    top: int | None,
    by: str,
    as_json: bool,
    reading: ReadOptions,
    **given: Any,
) -> None:
    """Score FILE's rows against a stream's components, or another file's.

    Rows are numbered from 1. Give - for standard input. The flags that say how to read a file
    apply to both files.
    """
    _check_usage(names, against)
    reading = dataclasses.replace(reading, kind="rows", limits=config.limits, tell_order=True)
    wanted = rank or SCORE_RANK
    summary: Mapping[str, Any]
    if against is None:
        with Client(config) as client:
            summary = client.summary(names[0], top=wanted, **{n: given[n] for n in _OF_STREAMS})
    else:
        sketch = _new_sketch(wanted, **{name: given[name] for name in _OF_FILES})
        with Progress("Read") as progress, FileReader(against, reading, progress.notice) as reader:
            for batch in reader:
                sketch.update(batch.records)
                progress.update(sketch.count, "rows", reader.fraction)
        header = reader.row_names or ()
        is_usable = all(header) and len(set(header)) == len(header)
        summary = summarize(sketch, wanted, columns=header if is_usable else None)
    if rank is None and by != "leverage":
        summary = at_default_rank(summary)
    subspace = subspace_of(summary)
    reading = dataclasses.replace(
        reading,
        stream_columns=tuple(summary.get("columns", ())) or None,
        sparse_dim=reading.sparse_dim or subspace.dim,
    )
    parts = _scored(names[-1], reading, subspace, quiet=top is None)
    # Nothing is printed until the file has proved readable.
    first = next(parts) if top is None else _worst(parts, top, by)
    show = print_scores_json if as_json else print_scores
    show(describe_basis(summary, subspace), chain([first], parts))


def _check_usage(names: tuple[str, ...], against: str | None) -> None:
    if len(names) != (2 if against is None else 1):
        raise click.UsageError("give STREAM FILE, or --against TRAINING_FILE FILE")
    if against == names[-1] == "-":
        raise click.UsageError("only one of the two files can be standard input")
    context = click.get_current_context()
    unused, needs = (_OF_FILES, "--against") if against is None else (_OF_STREAMS, "a stream")
    for flag in context.command.params:
        name = flag.name or ""
        if name in unused and context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{flag.opts[0]} needs {needs}")


def _new_sketch(
    rank: int, algorithm: str | None, size: int | None, center: bool | None, standardize: bool
) -> RowSketch:
    algorithm = algorithm or ("covariance" if standardize else "lean-fd")
    plain = create(algorithm)
    if not isinstance(plain, RowSketch):
        raise click.UsageError(f"{algorithm} sketches items, and only rows have scores")
    centring = {"center": True} if center or (center is None and "center" in plain.options) else {}
    if standardize:
        centring = {"center": center is not False, "standardize": True}
    size = min(4096, max(plain.size, 2 * rank)) if size is None else size
    sketch = create(algorithm, size=size, **centring)
    assert isinstance(sketch, RowSketch)
    return sketch


def _scored(file: str, reading: ReadOptions, subspace: Subspace, quiet: bool) -> Iterator[Scored]:
    count = 0
    with Progress("Scored") as progress, FileReader(file, reading, progress.notice) as reader:
        for batch in reader:
            yield Scored(count + 1 + np.arange(len(batch)), subspace.score(batch.records))
            count += len(batch)
            if not quiet:  # Progress would mix with the printed rows.
                progress.update(count, "rows", reader.fraction)


def _worst(parts: Iterable[Scored], top: int, by: str) -> Scored:
    """The `top` most unusual rows, found a batch at a time. Of tied rows the earlier is first."""
    numbers, columns = np.empty(0, np.int64), np.empty((len(Scores._fields), 0))
    for part in parts:
        numbers, columns = np.append(numbers, part.rows), np.hstack([columns, part.scores])
        order = np.argsort(-columns[Scores._fields.index(by)], kind="stable")[:top]
        numbers, columns = numbers[order], columns[:, order]
    return Scored(numbers, Scores(*columns))
