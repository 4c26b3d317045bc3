"""`fill = "mean"`: the mean of the values that a key has had in a column.

The means are those of what this reader has read, the present run included. They are not stored.
"""

import numpy as np

from sketchpipe.app._intake.arrays import Floats, Lists, owners, subset, taken
from sketchpipe.app._intake.columns import Columns, Integers
from sketchpipe.schemas._records import MEAN

NO_MEAN = 'a value is missing, and its column has had none yet for fill = "mean": give a number'

# Past these, a key's mean is taken over one run alone.
_MAX_KEYS, _MAX_CHARACTERS, _MAX_CELLS, _MAX_DIMS = 2**17, 2**23, 2**20, 4


class _Sums:
    """Column sums for the rows of one dimension. Slot 0 has all keys together."""

    def __init__(self, dim: int) -> None:
        self.slots: dict[str, int] = {}
        self._characters = 0
        self.held = np.zeros((1, 2, dim))
        """For each slot, the sums of the columns and their counts."""

    def slots_of(self, keys: list[str]) -> Integers:
        """0 for a key that there is no room for."""
        most = min(_MAX_KEYS, _MAX_CELLS // self.held.shape[2])
        for key in keys:
            if key not in self.slots and len(self.slots) < most:
                if self._characters >= _MAX_CHARACTERS:
                    break
                self.slots[key] = len(self.slots) + 1
                self._characters += len(key)
        if (lacking := len(self.slots) + 1 - len(self.held)) > 0:
            more = min(max(lacking, len(self.held)), most + 1 - len(self.held))
            self.held = np.concatenate((self.held, np.zeros((more, *self.held.shape[1:]))))
        return np.array([self.slots.get(key, 0) for key in keys], np.int64)


class Means:
    def __init__(self) -> None:
        self._sums: dict[int, _Sums] = {}

    def filled(self, columns: Columns, first_new: int) -> tuple[Columns, Integers]:
        """Fill the gaps. Also returns the positions of records dropped because there is no mean.

        Records before the position `first_new` are in the means already.
        """
        rows, lengths, dropped = columns.values, columns.lengths, columns.positions[:0]
        if not isinstance(rows, np.ndarray):
            return columns, dropped
        # The columns also name the keys of rows of other dimensions, which must take no room here.
        used, keys = np.unique(columns.key_numbers, return_inverse=True)
        names, is_new = taken(columns.keys, used), columns.positions >= first_new
        if lengths is not None:
            keys, is_new = np.repeat(keys, lengths), np.repeat(is_new, lengths)
        gaps = rows == np.float64(MEAN)
        means = self._means(names, keys, rows, ~gaps & is_new[:, None])
        if not gaps.any():
            return columns, dropped
        rows = np.where(gaps, means[keys], rows)
        if not (unfilled := np.asarray(np.isnan(rows).any(axis=1))).any():
            return columns._replace(values=rows), dropped
        faulty = np.unique(
            np.flatnonzero(unfilled) if lengths is None else owners(lengths, unfilled)
        )
        kept = np.delete(np.arange(len(columns.positions)), faulty)
        rows, lengths = (
            (rows[kept], None) if lengths is None else subset(Lists(rows, lengths), kept)
        )
        times = None if columns.times_ms is None else columns.times_ms[kept]
        positions, numbers = columns.positions, columns.key_numbers
        return Columns(
            positions[kept], columns.keys, numbers[kept], times, rows, lengths
        ), positions[faulty]

    def _means(self, names: list[str], keys: Integers, rows: Floats, counted: Floats) -> Floats:
        """Each key's means after adding these rows. A key with no value gets the mean of all."""
        dim = rows.shape[1]
        if dim not in self._sums and len(self._sums) >= _MAX_DIMS:
            del self._sums[next(iter(self._sums))]
        sums = self._sums[dim] = self._sums.get(dim) or _Sums(dim)
        cells = (keys[:, None] * dim + np.arange(dim)).ravel()
        parts = (np.where(counted, rows, 0), counted)
        added = [
            np.bincount(cells, part.ravel(), len(names) * dim).reshape(-1, dim) for part in parts
        ]
        own, slots = np.stack(added, axis=1), sums.slots_of(names)
        sums.held[0] += own.sum(axis=0)
        known = slots > 0
        sums.held[slots[known]] += own[known]
        own[known] = sums.held[slots[known]]
        own = np.where(own[:, 1:] > 0, own, sums.held[0])
        with np.errstate(invalid="ignore"):
            means: Floats = own[:, 0] / own[:, 1]
        return means
