"""Sampled rows, as a caller sees them and as rows of B."""

from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import Floats, row_norms


class Sample(NamedTuple):
    """A row as it was given. `scale * row` is a row of `matrix()`, of squared norm `weight`."""

    row: Floats
    weight: float
    scale: float


def rescaled(rows: Floats, lengths: Floats) -> Floats:
    """The rows scaled to the given norms. No row may be zero."""
    return rows / row_norms(rows)[:, None] * lengths[:, None]


def samples_of(rows: Floats, lengths: Floats) -> list[Sample]:
    norms = row_norms(rows).tolist()
    return [
        Sample(rows[at].copy(), lengths.item(at) ** 2, lengths.item(at) / norms[at])
        for at in np.argsort(-lengths, kind="stable")
    ]
