"""From picked columns to rows or items. A record that breaks a rule or a limit is left out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sketchpipe.app._intake.arrays import Flags, Lists, groups, lengths_of, mapped, owners, subset
from sketchpipe.app._intake.columns import Integers
from sketchpipe.schemas._records import Items, Rows
from sketchpipe.schemas.config import Limits

_INTEGER_LENGTH = 20


class Part(NamedTuple):
    """The values of some records, in one form."""

    places: Integers
    values: Rows | Items
    lengths: Integers | None


class Rules(NamedTuple):
    limits: Limits
    dim: int | None
    too_large: float
    """Numbers of this magnitude are left to the general reader."""
    longest_record: int

    def allows(self, dim: int) -> bool:
        return 0 < dim <= self.limits.dim and self.dim in (None, dim)


def parts_of(columns: dict[str, Any], sound: Flags, rules: Rules) -> Iterator[Part]:
    """`sound` flags the records whose key and time are accepted. It is changed."""
    if "column" in columns:
        yield from _dense(np.arange(len(sound)), columns["column"], None, sound, rules)
    elif "row" in columns or "rows" in columns:
        numbers, dims = columns.get("rows") or (columns["row"], columns["row"].lengths)
        for places in groups(dims):
            if dim := int(dims[places[0]]):
                flat, counts = subset(numbers, places)
                lengths = None if (counts == dim).all() else counts // dim
                yield from _dense(places, flat.reshape(-1, dim), lengths, sound[places], rules)
    elif "indices" in columns:
        yield from _sparse(columns, sound, rules)
    else:
        yield _items(columns, sound, rules)


def _dense(
    places: Integers, matrix: Any, lengths: Integers | None, sound: Flags, rules: Rules
) -> Iterator[Part]:
    if not rules.allows(matrix.shape[1]):
        return
    # One quick pass settles nearly every case: NaN or a huge value spoils the sum of squares.
    if not float(np.vdot(matrix, matrix)) < rules.too_large**2 / 2:
        _refuse(sound, lengths, np.asarray(_outside(matrix, rules).any(axis=1)))
    kept = np.flatnonzero(sound)
    if lengths is None:
        yield Part(places[kept], subset(matrix, kept), None)
    else:
        yield Part(places[kept], *subset(Lists(matrix, lengths), kept))


def _sparse(columns: dict[str, Any], sound: Flags, rules: Rules) -> Iterator[Part]:
    from scipy.sparse import csr_array

    lengths, values = columns["indices"].lengths, columns["values"]
    indices = np.asarray(columns["indices"].values, np.int64)
    dims = np.asarray(columns.get("dim", np.full(len(sound), rules.dim or 0)), np.int64)
    sound &= lengths == values.lengths
    _refuse(sound, values.lengths, _outside(values.values, rules))
    _refuse(sound, lengths, (indices < 0) | (indices >= np.repeat(dims, lengths)))
    cells = np.sort(np.repeat(np.arange(len(sound)) << 32, lengths) | (indices & 0xFFFFFFFF))
    sound[cells[1:][cells[1:] == cells[:-1]] >> 32] = False  # An index is given twice.
    kept = np.flatnonzero(sound)
    for places in (kept[alike] for alike in groups(dims[kept])):
        if rules.allows(dim := int(dims[places[0]])):
            ends = np.concatenate(([0], np.cumsum(lengths[places]))).astype(np.int32)
            where = subset(Lists(indices, lengths), places).values.astype(np.int32)
            arrays = (subset(values, places).values.copy(), where, ends)
            yield Part(places, csr_array(arrays, shape=(len(places), dim)), None)


def _items(columns: dict[str, Any], sound: Flags, rules: Rules) -> Part:
    items, lengths = columns.get("items") or (columns["item"], None)
    if isinstance(items, np.ndarray):
        items = items.tolist()
    if items and type(items[0]) is int:
        items = mapped(str, items)
    # No text is longer than its record, but a number's may be, and so may one that is made here.
    longest = max(rules.longest_record, _INTEGER_LENGTH)
    may_be_long = "made" in columns or longest > rules.limits.item_length
    if may_be_long and max(map(len, items), default=0) > rules.limits.item_length:
        _refuse(sound, lengths, lengths_of(items) > rules.limits.item_length)
    weights, counts = columns.get("weights") or (columns.get("weight"), None)
    if weights is not None:
        _refuse(sound, counts, _outside(weights, rules) | (weights < 0))
        if counts is not None:
            sound &= counts == lengths
    kept = np.flatnonzero(sound)
    if lengths is None:
        items = subset(items, kept)
    else:
        items, lengths = subset(Lists(items, lengths), kept)
    if weights is None:
        return Part(kept, Items(items, None), lengths)
    if counts is not None:
        weights = subset(Lists(weights, counts), kept).values
    else:
        weights = weights[kept] if lengths is None else np.repeat(weights[kept], lengths)
    return Part(kept, Items(items, weights.tolist() or None), lengths)


def _outside(numbers: Any, rules: Rules) -> Flags:
    with np.errstate(all="ignore"):
        found: Flags = ~(np.abs(numbers) < np.float64(rules.too_large))
    return found


def _refuse(sound: Flags, lengths: Integers | None, faulty: Flags) -> None:
    """`faulty` has a flag for each value, and `sound` for each record."""
    sound[faulty if lengths is None else owners(lengths, faulty)] = False
