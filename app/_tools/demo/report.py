"""Printing the pipeline's answers beside the exact ones."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.demo.datasets import Check, Data, check, whole
from sketchpipe.app._tools.demo.run import Answers
from sketchpipe.app._tools.tables import lower_bound, number, print_table, upper_bound
from sketchpipe.operators import ItemSketch, RowSketch

_COMPONENTS = 5
_ITEMS = 8


def report(streams: Mapping[str, Data], answers: Mapping[str, Answers]) -> list[Check]:
    """Print everything, and return the checks that were made."""
    for stream, data in streams.items():
        sketch = answers[stream].merged["HTTP"]
        if isinstance(sketch, RowSketch):
            _heading(f"Top components of all {stream}: {sketch.algorithm}, {sketch.size} rows")
            _print_components(sketch, whole(data))
        elif isinstance(sketch, ItemSketch):
            _heading(f"Top {stream}: {sketch.algorithm}, {sketch.size} counters")
            _print_items(sketch, whole(data))

    _heading("What a snapshot subscriber saw")
    per_key = []
    for stream, data in streams.items():
        got = answers[stream]
        checks = [check(got.by_key[key], values) for key, values in data.items()]
        click.echo(
            f"{stream}: {got.snapshots:,} snapshots; count exact and error within the bound for "
            f"{sum(each.holds for each in checks)} of {len(checks)} keys"
        )
        per_key += checks

    _heading("All keys merged, by each route")
    merged = {
        f"{stream}, {route}": check(sketch, whole(data))
        for stream, data in streams.items()
        for route, sketch in answers[stream].merged.items()
    }
    print_table(
        ("count", "sent", "true error", "bound", "holds", "stream, route"),
        [
            (
                *(number(each.seen), number(each.sent)),
                *(number(each.error), upper_bound(each.bound)),
                *("yes" if each.holds else "NO", name),
            )
            for name, each in merged.items()
        ],
    )
    click.echo("Error: of rows, the spectral norm of A'A - B'B; of items, the worst estimate's.\n")
    return [*per_key, *merged.values()]


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _print_components(sketch: RowSketch, rows: NDArray[Any]) -> None:
    _, values, vectors = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    shares = values**2 / np.sum(values**2)
    print_table(
        ("#", "singular value", "exact", "variance", "exact", "cosine with the exact one"),
        [
            (
                *(str(n + 1), f"{value:.2f}", f"{values[n]:.2f}"),
                *(f"{share:.2%}", f"{shares[n]:.2%}", f"{abs(vector @ vectors[n]):.5f}"),
            )
            for n, (value, vector, share) in enumerate(
                zip(*sketch.spectrum(_COMPONENTS), strict=True)
            )
        ],
    )


def _print_items(sketch: ItemSketch, items: NDArray[Any]) -> None:
    counts = Counter(items.tolist())
    ranks = {item: rank for rank, (item, _) in enumerate(counts.most_common(), 1)}
    print_table(
        ("#", "lower", "upper", "exact", "exact rank", f"item (of {len(counts):,} distinct)"),
        [
            (
                *(str(rank), lower_bound(entry.lower), upper_bound(entry.upper)),
                *(number(counts[entry.item]), str(ranks.get(entry.item, "-")), entry.item),
            )
            for rank, entry in enumerate(sketch.top(_ITEMS), 1)
        ],
    )
