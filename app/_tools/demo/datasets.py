"""The demo's data, by key, with the exact answers that the sketches are held to."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators import ItemSketch, RowSketch, Sketch

DATA = Path(__file__).with_name("data")
CONFIG = DATA / "demo.toml"

Data = dict[str, NDArray[Any]]
"""Each key's rows, as a matrix, or its items, as an array of text."""


def digits() -> Data:
    table = np.loadtxt(DATA / "digits.csv.gz", delimiter=",")
    return {str(digit): table[table[:, -1] == digit, :-1] for digit in range(10)}


def words() -> Data:
    """The text behind Python's `help()`, by topic."""
    from pydoc_data.topics import topics

    found = {name: re.findall(r"[a-z]+", text.lower()) for name, text in topics.items()}
    return {name: np.array(text) for name, text in found.items() if text}


def whole(data: Data) -> NDArray[Any]:
    return np.concatenate(list(data.values()))


class Check(NamedTuple):
    """A sketch beside the data that it should stand for."""

    seen: int
    sent: int
    error: float
    bound: float
    intervals_hold: bool = True

    @property
    def holds(self) -> bool:
        return self.seen == self.sent and self.error <= self.bound and self.intervals_hold


def check(sketch: Sketch | None, data: NDArray[Any]) -> Check:
    """The error is ‖AᵀA − BᵀB‖₂ for rows, A being centred, and the worst estimate's for items."""
    if sketch is None:
        return Check(0, len(data), np.inf, 0)
    bound = sketch.error_bound or 0
    if isinstance(sketch, RowSketch):
        exact, kept = data - data.mean(axis=0), sketch.matrix()
        error = float(np.linalg.norm(exact.T @ exact - kept.T @ kept, 2))
        return Check(sketch.count, len(data), error, bound)
    assert isinstance(sketch, ItemSketch)
    counts = Counter(data.tolist())
    error, inside = 0.0, True
    for item in counts.keys() | {entry.item for entry in sketch.top()}:
        lower, upper = sketch.bounds(item)
        inside &= lower <= counts[item] <= upper
        error = max(error, abs(sketch.estimate(item) - counts[item]))
    return Check(sketch.count, len(data), error, bound, inside)
