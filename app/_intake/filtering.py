"""`where`, a column at a time. Each distinct value is tested once."""

from functools import partial
from itertools import compress, pairwise
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Flags, Lists, numbered, subset, totals
from sketchpipe.app._intake.layouts import Layout, Picked
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._records import Filter, Hints

# As keys of a dict, true would be taken for 1, and 1e21 for an integer whose text differs.
_DISTINCT = ({str, int, type(None)}, {str, float, type(None)}, {str, bool, type(None)})


def passing(
    picked: Picked, layout: Layout, filters: list[Filter], hints: Hints
) -> tuple[Flags, Picked]:
    """Which records meet the conditions, and their other columns."""
    places, columns = picked.places, dict(picked.columns)
    passed = np.ones(len(places), bool)
    chosen, counts = None, places
    for condition in filters:
        column = columns.pop(f"where {condition.path.text}")
        scale = hints.scales.get(condition.path.text)
        if condition.picks_elements:
            flags, counts = _matches(condition, column.values, scale), column.lengths
            chosen = flags if chosen is None else chosen & flags
            continue
        if isinstance(column, Lists):
            edges = [0, *np.cumsum(column.lengths).tolist()]
            column = [column.values[start:end] for start, end in pairwise(edges)]
        passed &= _matches(condition, column, scale)
    if chosen is not None:
        counts, elements = totals(chosen, counts), np.flatnonzero(chosen)
        passed &= counts > 0
        for name in {field.name for field in layout.fields if field.is_repeated} & columns.keys():
            columns[name] = Lists(subset(columns[name].values, elements), counts)
    return passed, narrowed(Picked(places, columns), passed)


def narrowed(picked: Picked, flags: Flags) -> Picked:
    if flags.all():
        return picked
    kept, listed = np.flatnonzero(flags), flags.tolist()
    columns = {name: _subset(column, kept, listed) for name, column in picked.columns.items()}
    return Picked(picked.places[kept], columns)


def _subset(column: Any, kept: Any, flags: list[bool]) -> Any:
    if type(column) is list:
        return list(compress(column, flags))
    if type(column) is tuple:
        return tuple(subset(part, kept) for part in column)
    return subset(column, kept)


def _matches(condition: Filter, column: list[Any] | Coded, scale: int | None) -> Flags:
    if isinstance(column, Coded):
        return _matches(condition, column.values.tolist(), scale)[column.numbers]
    matches, types = partial(condition.matches, scale=scale), set(map(type, column))
    if not any(types <= distinct for distinct in _DISTINCT):
        return np.fromiter(map(matches, column), bool, len(column))
    if (flags := condition.matches_each(column, types)) is not None:
        return flags
    values, numbers = numbered(column, len(column))
    return np.fromiter(map(matches, values), bool, len(values))[numbers]
