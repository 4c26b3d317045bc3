"""`sketchpipe sketch`: the summary of a file, with no servers."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from sketchpipe.app._cli.export import export, output_option
from sketchpipe.app._cli.file_options import dim_option, with_file_options
from sketchpipe.app._cli.options import json_option
from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._cli.question_options import SUMMARY_FLAGS, summary_options
from sketchpipe.app._tools.files import Batch, FileReader, ReadOptions
from sketchpipe.app._tools.tables import print_summary
from sketchpipe.app._tools.terminal import print_json
from sketchpipe.operators import ItemSketch, RowSketch, Sketch, create
from sketchpipe.schemas.summaries import summarize


@click.command()
@click.argument("file")
@click.option(
    "--algorithm", metavar="NAME", help="[default: lean-fd for numbers, space-saving for text]"
)
@click.option(
    "--size", type=int, help="Rows or counters to keep. [default: 32 rows, 1024 counters]"
)
@click.option("--alpha", type=float, help="For alpha-fd: the share of the directions that shrink.")
@click.option("--center", is_flag=True, help="Subtract the mean, as PCA does.")
@click.option(
    "--standardize",
    is_flag=True,
    help="Centre, and scale each column to variance 1. The algorithm is then covariance.",
)
@click.option("--block", type=int, help="Rows to gather before each shrink.")
@click.option("--epsilon", type=float, help="In place of --size: the error to guarantee.")
@click.option("--rank", type=int, help="With --epsilon: the components that it is about.")
@click.option("--depth", type=int, help="For count-min: its rows of counters.")
@click.option("--seed", type=int, help="For randomised sketches.")
@summary_options
@json_option
@output_option
@dim_option
@with_file_options
def command(
    file: str,
    algorithm: str | None,
    as_json: bool,
    output: Path | None,
    reading: ReadOptions,
    **given: Any,
) -> None:
    """Summarize a file, with no servers.

    FILE is CSV, TSV, JSON, JSON Lines, NPY, Parquet, svmlight, Matrix Market, ARFF or text; it may
    be gzipped. Give - for standard input.
    """
    question = {name: given.pop(name) for name in SUMMARY_FLAGS}
    settings = {name: v for name, v in given.items() if v is not None and v is not False}
    if given["standardize"]:
        algorithm = algorithm or "covariance"
    sketch = None if algorithm is None else create(algorithm, **settings)
    if sketch is not None:
        reading = dataclasses.replace(reading, kind=sketch.kind)
    with Progress("Read") as progress, FileReader(file, reading, progress.notice) as reader:
        for batch in reader:
            if sketch is None:
                of_items = isinstance(batch.records, list)
                sketch = create("space-saving" if of_items else "lean-fd", **settings)
            _update(sketch, batch)
            progress.update(sketch.count, sketch.kind, reader.fraction)
    assert sketch is not None  # The reader refuses a file with no records.
    names = [name or str(index) for index, name in enumerate(reader.row_names or ())]
    summary = summarize(sketch, columns=names, **question)
    if output:
        export(summary, output, reader.row_names)
    (print_json if as_json else print_summary)(summary)


def _update(sketch: Sketch, batch: Batch) -> None:
    if isinstance(batch.records, list):
        assert isinstance(sketch, ItemSketch)
        sketch.update(batch.records, batch.weights)
    else:
        assert isinstance(sketch, RowSketch)
        sketch.update(batch.records)
