"""A column of keys as small integers. Only the distinct keys are turned into text."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import attempted, lengths_of, numbered, subset
from sketchpipe.app._intake.columns import DEFAULT_KEY, Integers
from sketchpipe.operators import as_text

Decode = Callable[[bytes | None], str | None]


def numbered_keys(
    column: Any, max_length: int, decode: Decode | None = None
) -> tuple[list[str], Integers]:
    """The distinct keys, and each record's index into them: -1 if its key is refused."""
    if isinstance(column, np.ndarray):
        column = column.tolist()
    distinct, numbers = numbered(column, len(column))
    if not decode and (keys := _plain(distinct)) and max(map(len, keys)) <= max_length:
        return keys, numbers
    places, raws = attempted(decode, distinct) if decode else (np.arange(len(distinct)), distinct)
    texts = [DEFAULT_KEY if raw in (None, b"", "") else as_text(raw) for raw in raws]
    short = np.flatnonzero(lengths_of(texts) <= max_length)
    # Two may have become one, as no key and "default" do.
    renumbered = np.full(len(distinct), -1)
    keys, renumbered[places[short]] = numbered(subset(texts, short), len(short))
    return keys, renumbered[numbers]


def _plain(distinct: list[Any]) -> list[str] | None:
    """Their texts, if they are sure to be distinct as well."""
    if distinct and type(distinct[0]) is int:
        return list(map(str, distinct))
    if not distinct or not all(distinct):
        return None
    try:
        return distinct if type(distinct[0]) is str else list(map(bytes.decode, distinct))
    except UnicodeDecodeError:
        return None
