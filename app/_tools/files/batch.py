"""What every format yields."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_CELLS = 2**20
"""A format ends a batch once it holds this many numbers."""


@dataclass(frozen=True)
class Batch:
    """Records in file order: a matrix of rows, dense or CSR, or a list of items."""

    records: Any
    weights: Floats | None = None
    keys: list[str] | None = None
    times_ms: list[int] | None = None

    def __len__(self) -> int:
        return len(self.records) if isinstance(self.records, list) else int(self.records.shape[0])

    def after(self, count: int) -> "Batch":
        return Batch(
            self.records[count:],
            None if self.weights is None else self.weights[count:],
            None if self.keys is None else self.keys[count:],
            None if self.times_ms is None else self.times_ms[count:],
        )

    def parts(self, key: str, window_ms: int = 1) -> Iterator[tuple[str, int | None, "Batch"]]:
        """The records of each key and window, with their latest time. `key` is the default.

        Earlier windows come first, so that grouping never makes a record late.
        """
        if self.keys is None and self.times_ms is None:
            yield key, None, self
            return
        times = self.times_ms or [0] * len(self)
        places = defaultdict(list)
        for place, (time, own) in enumerate(
            zip(times, self.keys or [key] * len(self), strict=True)
        ):
            places[time // window_ms, own].append(place)
        records = self.records
        for (_, own), chosen in sorted(places.items()):
            part = [records[i] for i in chosen] if isinstance(records, list) else records[chosen]
            latest = max(times[i] for i in chosen) if self.times_ms else None
            yield own, latest, Batch(part, None if self.weights is None else self.weights[chosen])
