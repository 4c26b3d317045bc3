"""Putting what several readers made of one run into one set of columns for each form."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import numbered, taken
from sketchpipe.app._intake.columns import Columns, Integers
from sketchpipe.app._intake.general import Entry
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._records import Items, Reports, Rows

Values = Rows | Items | Reports


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The narrower of float32 and float64 that holds every number of the type."""
    return np.dtype("<f4" if np.can_cast(dtype, np.float32) else "<f8")


def from_entries(entries: dict[int, Entry], timed: bool) -> list[Columns]:
    """`entries` is by position, rising."""
    by_form: defaultdict[Hashable, list[int]] = defaultdict(list)
    for position, entry in entries.items():
        by_form[_form(entry.values)].append(position)
    found = []
    for positions in by_form.values():
        keys, times_ms, values = zip(*map(entries.__getitem__, positions), strict=True)
        lengths = list(map(_length, values))
        found.append(
            Columns(
                _integers(positions),
                *numbered(keys, len(keys)),
                _integers(times_ms) if timed else None,
                _joined(values),
                None if set(lengths) == {1} else _integers(lengths),
            )
        )
    return found


def merged(parts: list[Columns]) -> list[Columns]:
    """One for each form, in the order of their first records."""
    if len(parts) < 2:
        return parts
    by_form: defaultdict[Hashable, list[Columns]] = defaultdict(list)
    for part in sorted(parts, key=lambda part: part.positions[0]):
        by_form[_form(part.values)].append(part)
    return [alike[0] if len(alike) == 1 else _interleaved(alike) for alike in by_form.values()]


def _interleaved(parts: list[Columns]) -> Columns:
    positions = np.concatenate([part.positions for part in parts])
    order = np.argsort(positions, kind="stable")
    firsts = np.cumsum([0, *(len(part.keys) for part in parts)])
    keys, renumbered = numbered(chain.from_iterable(part.keys for part in parts), firsts[-1])
    key_numbers = [renumbered[firsts[n] + part.key_numbers] for n, part in enumerate(parts)]
    times_ms = [part.times_ms for part in parts if part.times_ms is not None]
    lengths, value_order = None, order
    if any(part.lengths is not None for part in parts):
        each = [np.ones_like(p.positions) if p.lengths is None else p.lengths for p in parts]
        lengths = np.concatenate(each)
        value_order = np.argsort(np.repeat(positions, lengths), kind="stable")
    return Columns(
        positions[order],
        keys,
        np.concatenate(key_numbers)[order],
        np.concatenate(times_ms)[order] if times_ms else None,
        _reordered(_joined([part.values for part in parts]), value_order),
        None if lengths is None else lengths[order],
    )


def _reordered(values: Rows | Items, order: Integers) -> Rows | Items:
    if isinstance(values, Items):
        return Items(taken(values.items, order), values.weights and taken(values.weights, order))
    return values[order]


def _form(values: Values) -> Hashable:
    if isinstance(values, Items):
        return None
    if isinstance(values, Reports):
        return values.reports[0].dim
    return values.shape[1], float_type(values.dtype), isinstance(values, np.ndarray)


def _length(values: Values) -> int:
    return len(values[0]) if isinstance(values, Items | Reports) else int(values.shape[0])


def _joined(parts: Sequence[Any]) -> Values:
    first = parts[0]
    if isinstance(first, Items):
        items = _joined_items([part.items for part in parts])
        if not any(part.weights for part in parts):
            return Items(items, None)
        weights = (part.weights or [1.0] * len(part.items) for part in parts)
        return Items(items, list(chain.from_iterable(weights)))
    if isinstance(first, Reports):
        return Reports([r for part in parts for r in part.reports], sum(p.nbytes for p in parts))
    if not isinstance(first, np.ndarray):
        from scipy.sparse import vstack

        return first if len(parts) == 1 else vstack(parts, format="csr")
    dtype = float_type(first.dtype)
    if len(parts) == 1:
        return np.require(first, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), first.shape[1]), dtype))


def _joined_items(parts: list[Sequence[str]]) -> Sequence[str]:
    """A long coded column stays coded when a few more items join it."""
    if not any(isinstance(part, Coded) for part in parts):
        return list(chain.from_iterable(parts))
    coded = [p if isinstance(p, Coded) else Coded(list(p), np.arange(len(p))) for p in parts]
    firsts = np.cumsum([0, *(len(part.values) for part in coded)])
    values, renumbered = numbered(chain.from_iterable(part.values for part in coded), firsts[-1])
    numbers = [first + part.numbers for first, part in zip(firsts, coded, strict=False)]
    return Coded(values, renumbered[np.concatenate(numbers)])


def _integers(numbers: Sequence[int]) -> Integers:
    return np.array(numbers, np.int64)
