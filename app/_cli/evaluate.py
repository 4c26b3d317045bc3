"""`sketchpipe evaluate`: sketches beside the exact answer, on generated data or a file."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from sketchpipe.app._cli.file_options import with_file_options
from sketchpipe.app._cli.options import json_option, not_nan
from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._tools.evaluate.data import Data, RowData, hold
from sketchpipe.app._tools.evaluate.generators import GENERATORS, generate
from sketchpipe.app._tools.evaluate.plan import Contender, Plan
from sketchpipe.app._tools.evaluate.plot import check_plot, save_plot
from sketchpipe.app._tools.evaluate.run import evaluate
from sketchpipe.app._tools.evaluate.table import print_report
from sketchpipe.app._tools.evaluate.tracking import TrackingPlan, evaluate_tracking
from sketchpipe.app._tools.files import Batch, FileReader, ReadOptions
from sketchpipe.app._tools.terminal import print_json
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConfigError

_SHAPE_FLAGS = ("dim", "signal", "non_zeros", "skew")
_KIND_OF_FLAG = {"rank": "rows", "share": "items"}


def _listed(texts: tuple[str, ...]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _contenders(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[Contender]:
    return [Contender.parse(text) for text in _listed(texts)]


def _sizes(context: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    return [click.IntRange(1).convert(text, flag, context) for text in _listed(texts)]


def _epsilons(context: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> list[float]:
    return [click.FLOAT.convert(text, flag, context) for text in _listed(texts)]


def _block(context: click.Context, flag: click.Parameter, text: str | None) -> int | str | None:
    return text if text in (None, "size") else click.IntRange(1).convert(text, flag, context)


@click.command()
@click.argument("file", required=False)
@click.option(
    "--data",
    "generated",
    type=click.Choice(list(GENERATORS)),
    help="A generated set, in place of FILE. [default: random-noisy, or zipf for items]",
)
@click.option(
    "--algorithm",
    "contenders",
    metavar="LIST",
    multiple=True,
    callback=_contenders,
    help="Such as fd,varopt,alpha-fd:alpha=0.4. [default: the main ones for the data]",
)
@click.option(
    "--size",
    "sizes",
    metavar="LIST",
    multiple=True,
    callback=_sizes,
    help="[default: 20,50,100 rows, or 16,64,256,1024 counters]",
)
@click.option(
    "--block",
    metavar="N|size",
    callback=_block,
    help="New rows in each step: 1 is row by row, size is Fast FD. [default: the quickest]",
)
@click.option(
    "--protocol",
    "protocols",
    metavar="LIST",
    multiple=True,
    help="Compare tracking protocols in place of sketches: such as p2,p3, or all.",
)
@click.option(
    "--epsilon",
    "epsilons",
    metavar="LIST",
    multiple=True,
    callback=_epsilons,
    help="For --protocol. [default: 0.1 for rows, 0.01 for items]",
)
@click.option("--sites", type=click.IntRange(1), help="For --protocol. [default: 50]")
@click.option("--center", is_flag=True, help="Subtract the mean, as PCA does.")
@click.option(
    "--standardize", is_flag=True, help="Centre, and scale each column to variance 1 beforehand."
)
@click.option(
    "--rank", type=click.IntRange(1, 512), help="The rank of the projection error. [default: 10]"
)
@click.option(
    "--share",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    callback=not_nan,
    help="The share of the total weight above which an item is a heavy hitter. "
    "[default: 0.01; with --protocol, 0.05]",
)
@click.option(
    "--batch",
    type=click.IntRange(1),
    help="Records in each update. [default: 1024; with --protocol, 10 rows or 100 items]",
)
@click.option(
    "--runs", type=click.IntRange(1, 100), help="Runs of each randomised sketch. [default: 5]"
)
@click.option("--seed", type=click.IntRange(0, 2**63), help="For data and sketches. [default: 0]")
@click.option("--count", type=click.IntRange(1), help="Records to generate, or to take from FILE.")
@click.option("--dim", type=click.IntRange(1, Limits().dim), help="For random-noisy and sparse.")
@click.option("--signal", type=click.IntRange(1), help="For random-noisy. [default: 30]")
@click.option("--non-zeros", type=click.IntRange(1), help="For sparse: in each row. [default: 100]")
@click.option(
    "--skew", type=click.FloatRange(0, 10), callback=not_nan, help="For zipf. [default: 2]"
)
@click.option(
    "--plot", metavar="FILE.png", type=click.Path(path_type=Path), help="Also draw the results."
)
@json_option
@with_file_options
def command(
    file: str | None,
    generated: str | None,
    count: int | None,
    plot: Path | None,
    as_json: bool,
    standardize: bool,
    reading: ReadOptions,
    **flags: Any,
) -> None:
    """Compare sketches' errors, bytes and times.

    FILE is anything that `sketchpipe sketch` reads, and is held in memory. Without one, the data
    is generated as in the papers.
    """
    if plot is not None:
        check_plot(plot)
    given = {name: value for name, value in flags.items() if value is not None}
    shape = {name: given.pop(name) for name in _SHAPE_FLAGS if name in given}
    given["center"] |= standardize
    tracking = _tracking_plan(given)
    plan = Plan(**given)
    if file is None:
        if reading != ReadOptions():
            raise ConfigError("flags about how to read a file need a FILE")
        name = generated or ("zipf" if plan.kind == "items" else "random-noisy")
        data = generate(name, seed=plan.seed, **shape, **({"count": count} if count else {}))
    elif generated or shape:
        flag = "data" if generated else next(iter(shape)).replace("_", "-")
        raise ConfigError(f"--{flag} is for generated data, and cannot go with a FILE")
    else:
        data = _read(file, dataclasses.replace(reading, kind=plan.kind), count)
    for flag, kind in _KIND_OF_FLAG.items():
        if flag in given and kind != data.kind:
            raise ConfigError(f"--{flag} is for {kind}, and the data is {data.kind}")
    if standardize:
        if not isinstance(data, RowData):
            raise ConfigError("--standardize is for rows, and the data is items")
        data = data.standardized()
    with Progress("Sketched") as progress:
        if tracking:
            report = evaluate_tracking(data, tracking, lambda n: progress.update(n, data.kind))
        else:
            report = evaluate(data, plan, lambda done: progress.update(done, data.kind))
    if as_json:
        print_json(report.as_json())
    else:
        print_report(report)
    if plot is not None:
        save_plot(report, plot)


def _tracking_plan(given: dict[str, Any]) -> TrackingPlan | None:
    """Takes the flags that only tracking has out of `given`."""
    protocols = _listed(given.pop("protocols"))
    own = {name: value for name in ("epsilons", "sites") if (value := given.pop(name, None))}
    if not protocols:
        if own:
            raise ConfigError("--epsilon and --sites need --protocol")
        return None
    if any(given.get(name) for name in ("contenders", "sizes", "block", "center", "rank", "runs")):
        raise ConfigError(
            "--algorithm, --size, --block, --center, --standardize, --rank and --runs cannot go "
            "with --protocol"
        )
    shared = {name: given[name] for name in ("share", "batch", "seed") if name in given}
    return TrackingPlan(protocols=protocols, **own, **shared)


def _read(file: str, reading: ReadOptions, count: int | None) -> Data:
    with Progress("Read") as progress, FileReader(file, reading, progress.notice) as reader:

        def batches() -> Iterator[Batch]:
            seen = 0
            for batch in reader:
                seen += len(batch)
                progress.update(seen, "records", reader.fraction)
                yield batch

        return hold(reader.name, batches(), count)
