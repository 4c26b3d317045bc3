"""The streams of a chaos run, and the exact answer for each.

A record is drawn from a fixed pool, so the ledger only has to count how often each key got each
entry. That gives exact answers for any number of records in fixed memory.
"""

import json
from collections import Counter

import numpy as np

POOL = 2048


class Stream:
    def __init__(self, name, keys, **settings):
        self.name = name
        self.keys = [f"key-{number}" for number in range(keys)]
        self.settings = settings

    def window(self, time_ms):
        """The longest that it may end up in."""
        length = (
            max([self.settings.get("window", 0), *self.settings.get("coarsen", {}).values()]) * 1000
        )
        return time_ms - time_ms % length if length else None

    def kept(self, windows):
        """Those that have not expired, once the stream's time is in the last of them."""
        if "window" not in self.settings or not windows:
            return set(windows)
        return {w for w in windows if w >= max(windows) - self.settings["retention"] * 1000}

    def toml(self):
        lines = (
            f"{name} = {json.dumps(value, separators=(',', '='))}\n"
            for name, value in self.settings.items()
        )
        return f"[streams.{self.name}]\n{''.join(lines)}"


class Rows(Stream):
    # Whole numbers, so that weights add up without rounding and one stray record shows.
    rows = np.rint(np.random.default_rng(0).normal(size=(POOL, 12)) * np.geomspace(40, 2, 12))
    weights = (rows**2).sum(axis=1)
    values = tuple(json.dumps(row).encode() for row in rows.astype(int).tolist())

    def bad_value(self, serial):
        return (b"[%d, NaN]", b"[%d, oops", b'{"no row": %d}')[serial % 3] % serial

    def broken_bound(self, sketch, times):
        kept = sketch.matrix()
        error = np.linalg.norm((self.rows.T * times) @ self.rows - kept.T @ kept, 2)
        if error > sketch.error_bound:
            return f"the error is {error} and the bound {sketch.error_bound}"
        return None


class Items(Stream):
    items = tuple(f"item-{rank}" for rank in np.random.default_rng(0).zipf(1.3, POOL))
    weights = np.random.default_rng(1).integers(1, 40, POOL) / 4
    values = tuple(
        json.dumps({"item": item, "weight": weight}).encode()
        for item, weight in zip(items, weights.tolist(), strict=True)
    )

    def bad_value(self, serial):
        return (b'{"item": "%d", "weight": -1}', b'"%d')[serial % 2] % serial

    def broken_bound(self, sketch, times):
        exact = Counter()
        for item, weight in zip(self.items, (self.weights * times).tolist(), strict=True):
            exact[item] += weight
        for item, weight in exact.items():
            lower, upper = sketch.bounds(item)
            if not lower <= weight <= upper:
                return f"{item} weighs {weight}, outside {lower} to {upper}"
        return None


# The sketches are smaller than their data, so the bounds are in use. `rows` has keys enough for
# totals that are kept current; `recent` gets them for closed windows.
STREAMS = [
    Rows("rows", keys=800, algorithm="lean-fd", size=6),
    Items("items", keys=200, algorithm="space-saving", size=32),
    Items(
        "recent",
        keys=80,
        algorithm="misra-gries",
        size=16,
        item_field="item",
        weight_field="weight",
        window=5,
        retention=60,
        coarsen={"10s": 20},
    ),
]
