"""The exact answers of a run, in memory that does not grow with its length. No I/O."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.load.workload import Indices, Workload
from sketchpipe.operators import ItemSketch, RowSketch, Sketch

_SAMPLED_KEYS = 8
_GROUP_DIGITS = 3
# The ledger's own round-off, as a share of the total weight.
_ROUND_OFF = 1e-11


class Group(NamedTuple):
    prefix: str
    keys: int
    sent: int


class Verdict(NamedTuple):
    error: float | None
    """The true error; None if the sketch is not even of the right shape."""
    bound: float | None
    mismatches: list[str]


class Ledger:
    def __init__(self, workload: Workload) -> None:
        self._plan = plan = workload.plan
        self._data = workload.data
        self.records = 0
        # Spread by rank, so that both hot and cold keys are among them.
        ranks = np.geomspace(1, plan.keys, _SAMPLED_KEYS).round().astype(int) - 1
        self.sample: list[int] = sorted(set(ranks.tolist()))
        self._by_key = np.zeros(plan.keys, np.int64)
        self._drawn: dict[int | None, NDArray[np.int64]] = {
            key: np.zeros(len(workload.values), np.int64) for key in (None, *self.sample)
        }

    def add(self, keys: Indices, values: Indices) -> None:
        self.records += len(keys)
        np.add.at(self._by_key, keys, 1)
        for key, drawn in self._drawn.items():
            np.add.at(drawn, values if key is None else values[keys == key], 1)

    def count(self, key: int | None = None) -> int:
        """Rows or items sent under one key, or under all."""
        return self._plan.batch * (self.records if key is None else int(self._by_key[key]))

    def groups(self) -> Iterator[Group]:
        """Prefixes that cover every key once: each key alone, unless there are over a thousand."""
        plan = self._plan
        spare = max(0, plan.digits - _GROUP_DIGITS)
        for start in range(0, plan.keys, 10**spare):
            records = self._by_key[start : start + 10**spare]
            prefix = plan.key(start)[: len(plan.prefix) + plan.digits - spare]
            yield Group(prefix, int(np.count_nonzero(records)), int(records.sum()) * plan.batch)

    def judge(self, sketch: Sketch, key: int | None = None) -> Verdict:
        """Compare the sketch of a sampled key, or of all keys, with what was sent."""
        times = np.repeat(self._drawn[key], self._plan.batch).astype(np.float64)
        data, times = self._data[times > 0], times[times > 0]
        mismatches = []
        if sketch.count != self.count(key):
            mismatches.append(f"counted {sketch.count:,}, sent {self.count(key):,}")
        if isinstance(sketch, RowSketch) and sketch.dim == self._plan.dim:
            weight = float(times @ np.square(data).sum(axis=1))
            error, outside = _row_error(sketch, data, times), 0
        elif isinstance(sketch, ItemSketch) and self._plan.dim is None:
            weight = float(times.sum())
            error, outside = _item_error(sketch, data, times)
        else:
            return Verdict(None, None, [*mismatches, "the sketch is of another kind or dimension"])
        if not math.isclose(sketch.total_weight, weight, rel_tol=1e-9):
            mismatches.append(f"total weight {sketch.total_weight:.12g}, sent {weight:.12g}")
        bound = sketch.error_bound
        if bound is not None and sketch.guarantee == "certain":
            if not error <= bound + _ROUND_OFF * weight:
                mismatches.append(f"true error {error:.6g} is above the bound {bound:.6g}")
            if outside:
                mismatches.append(f"the bounds of {outside:,} items miss their true weight")
        return Verdict(error, bound, mismatches)


def _row_error(sketch: RowSketch, rows: NDArray[Any], times: NDArray[np.float64]) -> float:
    """The spectral norm of AᵀA − BᵀB, where A holds each row as many times as it was sent."""
    if sketch.settings.get("center"):
        rows = rows - np.average(rows, axis=0, weights=times)
    kept = sketch.matrix()
    stack = np.vstack([rows, kept])
    signed = np.concatenate([times, -np.ones(len(kept))])
    if len(stack) < stack.shape[1]:
        # The same eigenvalues, from a smaller matrix.
        stack = np.asarray(np.linalg.qr(stack.T, mode="r")).T
    return float(np.abs(np.linalg.eigvalsh((stack.T * signed) @ stack)).max())


def _item_error(
    sketch: ItemSketch, items: NDArray[Any], times: NDArray[np.float64]
) -> tuple[float, int]:
    """The worst estimate's error, and how many items lie outside their bounds."""
    names, positions = np.unique(items, return_inverse=True)
    exact = dict.fromkeys((entry.item for entry in sketch.top(sketch.size)), 0.0)
    exact.update(zip(names.tolist(), np.bincount(positions, times).tolist(), strict=True))
    error, outside = 0.0, 0
    for item, weight in exact.items():
        lower, upper = sketch.bounds(item)
        outside += not lower <= weight <= upper
        error = max(error, abs(sketch.estimate(item) - weight))
    return error, outside
