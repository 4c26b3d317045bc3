"""A caller's items and weights, checked and summed by item."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.checks import MAX_VALUE, SketchError
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.operators._shared.numeric import EPSILON, Floats, real_array, refuse_masks
from sketchpipe.operators._shared.row_input import is_pandas


class Tally(NamedTuple):
    """A batch as distinct items and their weights, all positive."""

    items: Collection[str]
    weights: Floats
    records: int
    total: float
    grain: float
    """A power of two, at most 1, that divides every weight given."""
    rounding: float
    """The most that summing has moved any of the weights."""


def as_text(value: object) -> str:
    """The text that stands for a key or an item.

    Integers become decimal. Bytes are read as UTF-8, or else become `0x` and their hex, as does
    a string that UTF-8 cannot hold.
    """
    if isinstance(value, str):
        if type(value) is str and value.isascii():
            return value
        value = value.encode("utf-8", "surrogatepass")
    if isinstance(value, bytes | bytearray | memoryview):
        raw = bytes(value)
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return "0x" + raw.hex()
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        try:
            return str(int(value))
        except ValueError:
            raise SketchError("an integer has too many digits to become text") from None
    raise SketchError(f"expected text, bytes or an integer, not {type(value).__name__}")


def sums_are_exact(total: float, grain: float) -> bool:
    """Whether floats hold every multiple of `grain` up to `total`."""
    return total < grain * 2.0**53


def positions(index: dict[Any, int], items: Iterable[Any], count: int) -> NDArray[np.intp]:
    """Each item's position in `index`, to which new items are added. The loop runs in C."""
    return np.fromiter(map(index.setdefault, items, map(len, repeat(index))), np.intp, count)


def tally(items: Any, weights: Any) -> Tally:
    if type(items) is Coded and weights is None:
        values, counts = items.counted()
        if all_plain_text(values) and len(set(values)) == len(values):
            return Tally(values, counts.astype(np.float64), len(items), float(len(items)), 1.0, 0.0)
    listed = item_list(items)
    given = None if weights is None else checked_weights(weights, len(listed))
    distinct, sums = _sum_by_text(listed, given)
    if given is None:
        return Tally(distinct, sums, len(listed), float(len(listed)), 1.0, 0.0)
    if not sums.all():
        distinct = [item for item, weight in zip(distinct, sums, strict=True) if weight]
        sums = sums[sums > 0]
    total, grain = float(given.sum()), _grain(given)
    rounding = 0.0 if sums_are_exact(total, grain) else len(listed) * EPSILON * total
    return Tally(distinct, sums, len(listed), total, grain, rounding)


def item_list(items: Any) -> list[Any]:
    if type(items) is list:
        return items
    if isinstance(items, np.ndarray):
        refuse_masks("items", items)
        return item_list(items.tolist())
    if is_pandas(items, "DataFrame"):
        raise SketchError("give one column of a frame as the items")
    if is_pandas(items, "Series"):
        return _series_values(items, "item")
    if isinstance(items, Mapping):
        raise SketchError("give a mapping's keys as the items and its values as the weights")
    if isinstance(items, str | bytes | bytearray | memoryview) or not isinstance(items, Iterable):
        return [items]
    return list(items)


def _series_values(series: Any, what: str) -> list[Any]:
    if (missing := series.isna().to_numpy(bool)).any():
        name = "" if series.name is None else f" of column {str(series.name)!r:.60}"
        raise SketchError(f"{what} {missing.argmax()}{name} is missing; fill or drop it")
    return list(series.tolist())


def checked_weights(weights: Any, count: int) -> Floats:
    if is_pandas(weights, "DataFrame"):
        raise SketchError("give one column of a frame as the weights")
    if is_pandas(weights, "Series"):
        weights = _series_values(weights, "weight")
    if isinstance(weights, Iterable) and not isinstance(weights, np.ndarray | list | str | bytes):
        weights = list(weights)
    given = np.atleast_1d(real_array("weights", weights)).astype(np.float64, copy=False)
    if given.shape != (count,):
        raise SketchError(f"expected {count} weights, one for each item, not shape {given.shape}")
    if count and not (given.min() >= 0 and given.max() <= MAX_VALUE):
        bad = np.argmin((given >= 0) & (given <= MAX_VALUE))
        raise SketchError(f"weight {bad} is {given[bad]}; weights must be from 0 to {MAX_VALUE:g}")
    return given


def _sum_by_text(items: list[Any], weights: Floats | None) -> tuple[Collection[str], Floats]:
    # Summing first means that only the distinct items need checking.
    try:
        distinct, sums = _sum_by_item(items, weights)
    except (TypeError, ValueError):  # An unhashable item. as_text converts or refuses it.
        pass
    else:
        if all_plain_text(distinct):
            return distinct, sums
        # Check the type of every item, because True and 1.0 are the same dict key as 1.
        if set(map(type, items)) == {int}:
            return list(map(as_text, distinct)), sums
    return _sum_by_item(list(map(as_text, items)), weights)


def _sum_by_item(items: list[Any], weights: Floats | None) -> tuple[Collection[Any], Floats]:
    if weights is None:
        counts = Counter(items)
        return counts, np.fromiter(counts.values(), np.float64, len(counts))
    index: dict[Any, int] = {}
    sums = np.bincount(positions(index, items, len(items)), weights)
    return index, sums.astype(np.float64, copy=False)


def all_plain_text(items: Collection[Any]) -> bool:
    if not set(map(type, items)) <= {str}:
        return False
    try:
        "".join(items).encode()
    except UnicodeEncodeError:
        return False
    return True


def _grain(weights: Floats) -> float:
    fractional = weights[weights != np.floor(weights)]
    if not len(fractional):
        return 1.0
    mantissas, exponents = np.frexp(fractional)
    digits = (mantissas * 2.0**53).astype(np.int64)
    lowest_bits = np.frexp((digits & -digits).astype(np.float64))[1] - 1
    return math.ldexp(1.0, int((lowest_bits + exponents).min()) - 53)
