"""Working on a whole column at a time, so that no Python code runs for each record."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from itertools import chain, count
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._intake.columns import Integers
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas.errors import RecordError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

_T = TypeVar("_T")
_H = TypeVar("_H", bound=Hashable)
_REFUSALS = (ValueError, TypeError, OverflowError, RuntimeError, RecordError)


class Lists(NamedTuple):
    """A list from each record, end to end."""

    values: Any
    lengths: Integers


def attempted(
    function: Callable[[Any], _T], inputs: Sequence[Any], also: type[Exception] = ValueError
) -> tuple[Integers, list[_T]]:
    """The places of the inputs that `function` accepts, and its results for them."""
    results: list[_T] = []
    failed: list[int] = []
    remaining = map(function, inputs)
    while True:
        try:
            results.extend(remaining)  # What came before a failure stays in the list.
        except (*_REFUSALS, also):
            failed.append(len(results) + len(failed))
        else:
            places = np.arange(len(inputs))
            return np.delete(places, failed) if failed else places, results


def lengths_of(values: Sequence[Sized]) -> Integers:
    return np.fromiter(map(len, values), np.int64, len(values))


def numbered(values: Iterable[_H], size: int) -> tuple[list[_H], Integers]:
    """The distinct values, and each value as an index into them."""
    if isinstance(values, Coded):
        distinct, renumbered = numbered(values.values.tolist(), len(values.values))
        return distinct, renumbered[values.numbers]
    numbers: defaultdict[_H, int] = defaultdict(count().__next__)
    column = np.fromiter(map(numbers.__getitem__, values), np.int64, size)
    return list(numbers), column


def mapped(function: Callable[[Any], Any], column: list[Any] | Coded) -> list[Any] | Coded:
    return column.mapped(function) if isinstance(column, Coded) else list(map(function, column))


def groups(numbers: Integers) -> list[Integers]:
    """The places of each distinct number, rising."""
    if not len(numbers):
        return []
    if (numbers == numbers[0]).all():
        return [np.arange(len(numbers))]
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def subset(column: Any, places: Integers) -> Any:
    """Select from a list, an array or Lists. `places` ascend, so a full set needs no copy."""
    if isinstance(column, Lists):
        return column if len(places) == len(column.lengths) else taken(column, places)
    return column if len(places) == len(column) else taken(column, places)


def taken(column: Any, places: Integers) -> Any:
    if isinstance(column, Lists):
        starts = np.cumsum(column.lengths) - column.lengths
        lengths = column.lengths[places]
        return Lists(taken(column.values, ranges(starts[places], lengths)), lengths)
    return [column[i] for i in places.tolist()] if isinstance(column, list) else column[places]


def totals(numbers: Integers | Flags, lengths: Integers) -> Integers:
    """The sum of each list, of lists that lie end to end."""
    running = np.concatenate(([0], np.cumsum(numbers)))
    return np.diff(running[np.cumsum(lengths)], prepend=0)


def flattened(lists: list[Any], counts: Integers | None) -> Lists:
    """Their elements. `counts` is how many of the lists each record has, if not one."""
    lengths = lengths_of(lists)
    elements = list(chain.from_iterable(lists))
    return Lists(elements, lengths if counts is None else totals(lengths, counts))


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """The ranges from each start, end to end."""
    found: Integers = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    found += np.arange(len(found))
    return found


def owners(lengths: Integers, flags: Flags) -> Integers:
    """The lists that hold the flagged values."""
    return np.searchsorted(np.cumsum(lengths), np.flatnonzero(flags), side="right")
