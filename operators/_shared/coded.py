"""A long column of values that repeat, with no Python object for each entry."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sketchpipe.operators._shared.numeric import Indices

_MIN_SLOT_BITS, _ROUNDS = 17, 8


class Coded(Sequence[Any]):
    """Entry n is `values[numbers[n]]`. A value may be listed twice, or have no entry."""

    def __init__(self, values: Any, numbers: Indices) -> None:
        """`values` is a list, or an array of objects."""
        if isinstance(values, list):
            values = np.fromiter(values, object, len(values))
        self.values, self.numbers = values, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        """A slice or an array of places gives a column too."""
        if isinstance(numbers := self.numbers[index], np.ndarray):
            return Coded(self.values, numbers)
        return self.values[numbers]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def tolist(self) -> list[Any]:
        found: list[Any] = self.values.take(self.numbers).tolist()
        return found

    def mapped(self, function: Callable[[Any], Any]) -> "Coded":
        return Coded(list(map(function, self.values.tolist())), self.numbers)

    def counted(self) -> tuple[list[Any], Indices]:
        """The values that have entries, and how many."""
        counts = np.bincount(self.numbers)
        used = counts.nonzero()[0]
        return self.values.take(used).tolist(), counts[used]


def distinct(texts: Any) -> tuple[Indices, Indices]:
    """The places of the distinct texts, and for each text its number among those.

    `texts` is one of NumPy's arrays of byte strings, whose width is a multiple of 8. All of them
    try a hash table at once. Those that lose their slot try another, and any that always lose count
    as distinct.
    """
    words, places = texts.view(np.uint64).reshape(len(texts), -1), np.arange(len(texts))
    bits = max(_MIN_SLOT_BITS, len(texts).bit_length())
    table, equals, left = np.empty(2**bits, np.int32), places.copy(), places
    rows, own = words, texts
    for multipliers in _multipliers(words.shape[1]):
        slots = (((rows ^ (rows >> 29)) @ multipliers) >> (64 - bits)).view(np.int64)
        table[slots] = left
        won = texts.take(winners := table.take(slots)) == own
        equals[left] = np.where(won, winners, left)
        if not len(left := left[~won]):
            break
        rows, own = words[left], texts[left]
    firsts = np.flatnonzero(equals == places)
    places[firsts] = np.arange(len(firsts))
    return firsts, places.take(equals)


@lru_cache(maxsize=256)
def _multipliers(words: int) -> Any:
    return np.random.default_rng(0).integers(0, 2**64, (_ROUNDS, words), np.uint64) | 1
