"""Numbers as people write them: in bulk where they are plain, and one by one where not."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from sketchpipe.app._tools.files.batch import Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Unreadable
from sketchpipe.schemas._records import MAX_MAGNITUDE

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "?", "\\n"])
_PLAIN = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# With the point as the decimal mark. Groups of two are the Indian way.
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?:(,)(?:[0-9]{2,3},)*|([ '])(?:[0-9]{3}\2)*)[0-9]{3}(\.[0-9]*)?"
)
_SWAP = str.maketrans(".,", ",.")
_SIGNS = str.maketrans("−’", "-'")
_DECORATION = " ()%$€£¥-"


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING
    return cell is None or cell != cell


def looks_numeric(cell: Any) -> bool:
    """True also of `(4)` or `$5`, so that their column gives an error and is not left out."""
    if not isinstance(cell, str):
        return type(cell) in (int, float)
    if _PLAIN.fullmatch(cell):
        return True
    text = _tidy(cell).strip(_DECORATION)
    if text.lower() in ("inf", "infinity"):
        return True
    return any(_PLAIN.fullmatch(t) or _GROUPED.fullmatch(t) for t in (text, text.translate(_SWAP)))


def is_ambiguous(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_AMBIGUOUS.fullmatch(cell))


def in_range(values: Floats) -> bool:
    # A NaN spreads to both extremes.
    return bool(values.min(initial=0) >= -MAX_MAGNITUDE and values.max(initial=0) <= MAX_MAGNITUDE)


def plain_array(values: list[Any]) -> Floats | None:
    """Integers and floats, or lists of them, as an array. None if ragged or out of range."""
    try:
        array = np.array(values, np.float64)
    except (ValueError, OverflowError):
        return None
    return array if in_range(array) else None


def checked(value: float) -> float:
    if not abs(value) <= MAX_MAGNITUDE:
        raise Unreadable(f"{shown(value)} is not a finite number within ±{MAX_MAGNITUDE:g}")
    return float(value)


def _tidy(cell: str) -> str:
    text = cell.strip()
    if text.isascii():
        return text
    # Only wide forms and spaces are folded: "10²" must not become 102.
    folded = (
        unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in text
    )
    return "".join(folded).translate(_SIGNS)


class Numbers:
    """Reads the numbers of one file, which has one decimal mark."""

    def __init__(
        self, options: ReadOptions, sample: Iterable[Any] = (), default_mark: str | None = "."
    ) -> None:
        """`default_mark` is the decimal mark if neither the options nor `sample` give one."""
        self.mark = options.decimal
        self._default_mark = default_mark
        self._mark_was_given = options.decimal is not None
        self._fill = options.fill
        self.learn(sample)

    def learn(self, cells: Iterable[Any]) -> None:
        """Take the decimal mark from the cells that can be read in only one way."""
        if self.mark:
            return
        votes = {".": 0, ",": 0}
        for cell in cells:
            if isinstance(cell, str) and not _AMBIGUOUS.fullmatch(text := _tidy(cell)):
                for mark, form in ((".", text), (",", text.translate(_SWAP))):
                    if "." in form and (_PLAIN.fullmatch(form) or _GROUPED.fullmatch(form)):
                        votes[mark] += 1
        if any(votes.values()):
            self.mark = "," if votes[","] > votes["."] else "."
        else:
            self.mark = self._default_mark

    def bulk(self, lines: list[str], delimiter: str) -> Floats | None:
        """The lines as a matrix, or None if they must be read cell by cell."""
        if not all(lines):
            return None
        if self.mark != ".":
            if delimiter in ".,":
                return None
            # A mark that is not known to be the decimal one must make the parser fail.
            text = "\n".join(lines).replace(".", "x")
            lines = (text.replace(",", ".") if self.mark else text).split("\n")
        try:
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if len(values) == len(lines) and in_range(values) else None

    def one(self, cell: Any) -> float:
        if self.mark == "." and type(cell) is str and _PLAIN.fullmatch(cell):
            return checked(float(cell))
        if is_missing(cell):
            if self._fill is not None:
                return self._fill
            empty = isinstance(cell, str) and not cell.strip()
            problem = "the cell is empty" if empty else f"the value is missing ({shown(cell)})"
            raise Unreadable(problem, "--fill NUMBER stands in for missing values")
        if type(cell) in (int, float):
            return checked(cell)
        if isinstance(cell, str):
            return checked(self._parse(cell))
        raise Unreadable(f"{shown(cell)} is not a number")

    def _parse(self, cell: str) -> float:
        text = _tidy(cell)
        form = text.translate(_SWAP) if self.mark == "," else text
        if _PLAIN.fullmatch(form) and (self.mark or "." not in form):
            return float(form)
        if _AMBIGUOUS.fullmatch(text) and not self._mark_was_given:
            point, comma = text.replace(",", ""), text.translate(_SWAP).replace(",", "")
            raise Unreadable(
                f"{shown(cell)} is ambiguous",
                f"--decimal point reads it as {point}, and --decimal comma as {comma}",
                skippable=False,
            )
        if _GROUPED.fullmatch(form):
            return float(re.sub("[, ']", "", form))
        other = form.translate(_SWAP)
        if _PLAIN.fullmatch(other) or _GROUPED.fullmatch(other):
            used, wanted = ("comma", "point") if self.mark == "," else ("point", "comma")
            raise Unreadable(
                f"{shown(cell)} has a decimal {wanted}, and the file is read with a decimal {used}",
                f"--decimal {wanted} changes that",
            )
        raise Unreadable(f"{shown(cell)} is not a number")
