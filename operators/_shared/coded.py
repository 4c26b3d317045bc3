"""A long column of values that repeat, with no Python object for each entry."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sketchpipe.operators._shared.numeric import Indices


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
