"""What reading a run of records gives: a few arrays, and no object for each record."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas._records import Items, Reports, Rows

DEFAULT_KEY = "default"
NO_TIME = -1

Integers = NDArray[np.int64]


class Columns(NamedTuple):
    """One or more records whose values have one form, in offset order."""

    positions: Integers
    """Each record's place in the run, rising."""
    keys: list[str]
    """Distinct, and within `limits.key_length`. Some may have no record."""
    key_numbers: Integers
    """Each record's key, as an index into `keys`."""
    times_ms: Integers | None
    """Each record's event time, negative if it has none. None on a stream without windows."""
    values: Rows | Items | Reports
    """All the records' values, concatenated and checked. Dense rows are float32 or float64."""
    lengths: Integers | None
    """How many of the values each record has, which may be 0. None if each has one."""


class Reading(NamedTuple):
    """Each record of the run is in one of the columns, rejected, filtered, or a tombstone."""

    columns: list[Columns]
    """Several only if the values differ in form, such as rows of two dimensions."""
    rejected: list[tuple[int, str]]
    """Places in the run, each with the dead letter's reason."""
    tombstones: int
    filtered: int
    """How many records `where` left out."""
    doubts: list[str]
    """Plain sentences, each naming a setting, about records that may have been misread."""
