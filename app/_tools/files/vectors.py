"""Cells that hold a whole row: a list, or its text as JSON, NumPy or PostgreSQL writes it."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from sketchpipe.app._tools.files.batch import Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.numbers import Numbers, is_missing, plain_array
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Unreadable
from sketchpipe.schemas._text import counted

_TEXT = re.compile(r"[\[{](?:[-+.,\s0-9e]++|nan|null|none|inf)++[\]}]", re.IGNORECASE)
_decode = msgspec.json.Decoder(list[float]).decode


def is_vector(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_TEXT.fullmatch(cell))
    return isinstance(cell, list) and set(map(type, cell)) <= {int, float, type(None)}


def holds_vectors(cells: Sequence[Any]) -> bool:
    """Whether most cells are lists of one length. Lists of tags or of ids vary."""
    return usual_length(cells) > 1


def usual_length(cells: Sequence[Any]) -> int:
    """The length of the list in most cells, or 0 if most cells have no list of one length."""
    lengths = Counter(len(_parts(cell)) for cell in cells if is_vector(cell))
    if not lengths:
        return 0
    ((length, count),) = lengths.most_common(1)
    return length if 2 * count > sum(not is_missing(cell) for cell in cells) else 0


def _parts(cell: str | list[Any]) -> list[Any]:
    if isinstance(cell, list):
        return cell
    return cell[1:-1].split("," if "," in cell else None)


class Vectors:
    """Reads one column's lists, which all have the length of the first."""

    def __init__(self, options: ReadOptions) -> None:
        self.dim = 0
        self._limit = options.limits.dim
        self._numbers = Numbers(options)
        self._numbers.mark = "."  # Programs write these, whatever the mark of the other cells.

    def one(self, cell: Any) -> Floats:
        if is_missing(cell):
            raise Unreadable(f"the list is missing ({shown(cell)})")
        if isinstance(cell, str) and cell[0] + cell[-1] in ("[]", "{}"):
            try:
                cell = _decode(cell)
            except ValueError:
                cell = _parts(cell)
        if not isinstance(cell, list):
            raise Unreadable(f"{shown(cell)} is not a list of numbers")
        if "..." in cell:
            raise Unreadable("the list was shortened to '...' when it was saved", skippable=False)
        if not 1 <= len(cell) <= self._limit:
            raise Unreadable(f"it has {len(cell):,} numbers, not from 1 to {self._limit:,}")
        self.dim = self.dim or len(cell)
        if len(cell) != self.dim:
            raise Unreadable(f"it has {counted(len(cell), 'number')}, not {self.dim:,}")
        if set(map(type, cell)) <= {int, float} and (row := plain_array(cell)) is not None:
            return row
        return np.array([self._number(*entry) for entry in enumerate(cell, 1)])

    def _number(self, place: int, value: Any) -> float:
        try:
            return self._numbers.one(float(value) if isinstance(value, Decimal) else value)
        except Unreadable as fault:
            fault.problem = f"at place {place}, {fault.problem}"
            raise
