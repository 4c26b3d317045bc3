"""The records of a run. No I/O.

Every record's value is drawn from a pool that is encoded once. Sending then costs no encoding, and
the ledger need only count how often each entry was drawn.
"""

import io
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.load.plan import Plan
from sketchpipe.app._tools.load.shapes import SHAPES

Indices = NDArray[np.intp]

_POOL_NUMBERS = 2**21
_POOL_ROWS = 16_384
_POOL_ITEMS = 2**17
_POOL_ENTRIES_MIN = 4
_VOCABULARY = 100_000
_SIGNAL_RANK = 10


class Workload:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._random = np.random.default_rng(plan.seed)
        self._key_shares = _zipf(plan.keys, plan.skew)
        self.keys = [plan.key(number).encode() for number in range(plan.keys)]
        wanted = min(_POOL_ROWS, _POOL_NUMBERS // plan.dim) if plan.dim else _POOL_ITEMS
        entries = max(_POOL_ENTRIES_MIN, wanted // plan.batch)
        total = entries * plan.batch
        self.data: NDArray[Any] = self._rows(total, plan.dim) if plan.dim else self._items(total)
        """The pool's rows or items: `batch` of them for each of `values`."""
        self._shape = shape = SHAPES[plan.shape] if plan.shape else None
        if shape:
            self.values = [msgspec.json.encode(shape.document(each)) for each in self.data.tolist()]
        else:
            self.values = [_encode(part, plan.format) for part in np.split(self.data, entries)]

    def records(
        self, keys: Indices, values: Indices, now: str
    ) -> Iterator[tuple[bytes | None, bytes]]:
        """Each one's Kafka key and value. `now` is the time, in ISO 8601."""
        names = map(self.keys.__getitem__, keys.tolist())
        pairs = zip(names, map(self.values.__getitem__, values.tolist()), strict=True)
        settings = self._shape.settings if self._shape else {}
        if "time_field" not in settings:
            return pairs
        start = f'{{"{settings["time_field"]}":"{now}",'.encode()
        if "key_field" not in settings:
            return ((key, start + value[1:]) for key, value in pairs)
        start += f'"{settings["key_field"]}":"'.encode()
        return ((None, b'%b%b",%b' % (start, key, value[1:])) for key, value in pairs)

    def draw(self, records: int) -> tuple[Indices, Indices]:
        """Positions in `keys` and in `values`."""
        keys = np.searchsorted(self._key_shares, self._random.random(records))
        return keys, self._random.integers(len(self.values), size=records, dtype=np.intp)

    def _rows(self, count: int, dim: int) -> NDArray[np.float64]:
        """A few strong directions under full-rank noise, so that sketches have to shrink."""
        strengths = np.linspace(1, 0.1, _SIGNAL_RANK)[:, None]
        directions = strengths * self._random.normal(size=(_SIGNAL_RANK, dim))
        rows = self._random.normal(size=(count, _SIGNAL_RANK)) @ directions
        rows += 0.3 * self._random.normal(size=(count, dim))
        # Sixty-fourths are exact in every format, float32 and decimal text included.
        return np.asarray(np.round(rows * 64) / 64)

    def _items(self, count: int) -> NDArray[np.str_]:
        ranks = np.searchsorted(_zipf(_VOCABULARY, 1.0), self._random.random(count))
        return np.array([f"item-{rank}" for rank in ranks.tolist()])


def _zipf(count: int, exponent: float) -> NDArray[np.float64]:
    """Cumulative shares, ending at exactly 1."""
    sums = np.cumsum(np.arange(1, count + 1, dtype=np.float64) ** -exponent)
    return np.asarray(sums / sums[-1])


def _encode(part: NDArray[Any], form: str) -> bytes:
    if form == "npy":
        np.save(out := io.BytesIO(), part.astype("<f4"))
        return out.getvalue()
    if form in ("float32", "float64"):
        return part.astype("<f4" if form == "float32" else "<f8").tobytes()
    if form == "text":
        return ",".join(map(str, part.ravel().tolist())).encode()
    value = part.tolist()[0] if len(part) == 1 else part.tolist()
    return msgspec.json.encode(value) if form == "json" else msgspec.msgpack.encode(value)
