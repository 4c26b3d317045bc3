"""What every format yields."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_CELLS = 2**20
"""A format ends a batch once it holds this many numbers."""


@dataclass(frozen=True)
class Batch:
    """Records in file order: a matrix of rows, or a list of items."""

    records: Floats | list[str]
    weights: Floats | None = None
    keys: list[str] | None = None

    def __len__(self) -> int:
        return len(self.records)

    def after(self, count: int) -> "Batch":
        return Batch(
            self.records[count:],
            None if self.weights is None else self.weights[count:],
            None if self.keys is None else self.keys[count:],
        )

    def by_key(self, default: str) -> Iterator[tuple[str, "Batch"]]:
        if self.keys is None:
            yield default, self
            return
        places = defaultdict(list)
        for place, key in enumerate(self.keys):
            places[key].append(place)
        records = self.records
        for key, chosen in places.items():
            part = [records[i] for i in chosen] if isinstance(records, list) else records[chosen]
            yield key, Batch(part, None if self.weights is None else self.weights[chosen])
