"""Deciding which columns of a table are the row, the item, the weight and the key."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from sketchpipe.app._tools.files.cells import require_decoded, shown
from sketchpipe.app._tools.files.numbers import is_missing, looks_numeric
from sketchpipe.app._tools.files.options import Choice, ReadOptions, parts
from sketchpipe.app._tools.files.report import Report, Unreadable, listed
from sketchpipe.app._tools.files.vectors import holds_vectors, is_vector, usual_length

_POSITIONS = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")
_INDEX_NAME = re.compile(r"unnamed: [0-9]+(\.[0-9]+)?|__index_level_[0-9]+__")
_LABEL_NAME = re.compile(r"(.*[_ ])?(id|index|label|target|class|timestamp|date|datetime|at)")
_SHORT_LIST = 4


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def holds_numbers(cells: Sequence[Any]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(looks_numeric, present)) >= len(present)


class Columns:
    """Positions count from 0 here, and from 1 for the user. `item` is empty for rows."""

    def __init__(
        self,
        names: Sequence[str] | None,
        sample: Sequence[Sequence[Any]],
        options: ReadOptions,
        report: Report,
    ) -> None:
        """`sample` holds the first cells of each column."""
        self.names = names
        self.width = len(sample)
        self._sample = sample
        self._options = options
        self._report = report
        self.key = self._each(options.key_column, "--key-column")
        self.item = self._each(options.item_column, "--item-column")
        self.weight = self._one(options.weight_column, "--weight-column")
        self.time = self._one(options.time_column, "--time-column")
        self.numbers: list[int] = [] if self.weight is None else [self.weight]
        """The places of the row's numbers, or of the weight."""
        self.is_vector = False
        """Whether the one place in `numbers` holds whole rows."""
        if options.columns is not None:
            self.numbers = self._unused(self._many(options.columns, "--columns"))
            self.is_vector = len(self.numbers) == 1 and any(map(is_vector, sample[self.numbers[0]]))
        elif options.stream_columns and names:
            self._match(options.stream_columns)
        elif not self.item:
            self._choose()
        if not self.item and not self.numbers:
            raise report.error("no column is left to read; see --columns and --exclude")
        if names and not self.item and not self.is_vector:
            report.row_names = [names[place] for place in self.numbers]
        if len(self.numbers) > options.limits.dim:
            raise report.error(
                f"its rows have {len(self.numbers):,} numbers; the limit is {options.limits.dim:,}"
            )

    def label(self, place: int) -> str:
        name = self.names[place] if self.names else ""
        return f"column {place + 1}" + (f" ({shown(name)})" if name else "")

    def _unused(self, places: Sequence[int]) -> list[int]:
        exclude = self._options.exclude
        taken = {*self.key, self.weight, self.time}
        taken.update(self._many(exclude, "--exclude") if exclude else ())
        return [place for place in places if place not in taken]

    def _match(self, wanted: Sequence[str]) -> None:
        if missing := [shown(name) for name in wanted if not self._named(name)]:
            raise self._report.error(
                f"it lacks the stream's {listed(missing)}, and has "
                f"{self._labels(range(self.width))}; --columns lists those to send, in the "
                "stream's order"
            )
        self.numbers = [self._find(name, "the stream's columns")[0] for name in wanted]
        if others := [p for p in self._unused(range(self.width)) if p not in self.numbers]:
            self._report.notice(f"left out {self._labels(others)}: not among the stream's columns")

    def _choose_vector(self) -> bool:
        free = self._unused(range(self.width))
        vectors = [place for place in free if holds_vectors(self._sample[place])]
        if vectors and (measures := sum(map(self._is_measurement, free))):
            # Beside columns of numbers, a short list in text is more likely a position or a box.
            vectors = [
                place
                for place in vectors
                if any(isinstance(cell, list) for cell in self._sample[place])
                or usual_length(self._sample[place]) > max(measures, _SHORT_LIST)
            ]
        if len(vectors) > 1:
            raise self._report.error(f"{self._labels(vectors)} hold lists; --columns chooses one")
        if vectors and len(free) > 1:
            row = shown(self.names[vectors[0]]) if self.names else self.label(vectors[0])
            others = self._labels([place for place in free if place not in vectors])
            self._report.notice(f"each row is {row}; left out {others}; see --columns")
        if vectors:
            self.numbers, self.is_vector = vectors, True
        return self.is_vector

    def _is_measurement(self, place: int) -> bool:
        name = self._name(place)
        return bool(name) and self._classify(place) == "numbers" and not _LABEL_NAME.fullmatch(name)

    def _choose(self) -> None:
        if self._options.kind != "items" and self._choose_vector():
            return
        groups: dict[str, list[int]] = {"numbers": [], "text": [], "index": [], "empty": []}
        for place in self._unused(range(self.width)):
            groups[self._classify(place)].append(place)
        numbers, text = groups["numbers"], groups["text"]
        if self._options.kind == "rows" or (self._options.kind is None and numbers):
            if not numbers:
                raise self._report.error(
                    f"no column holds numbers (found {self._labels(range(self.width))}); "
                    "see --delimiter and --columns, or count items with --item-column"
                )
            self.numbers = groups.pop("numbers")
            if self._options.tell_order and self.names and len(numbers) > 1:
                order = listed([shown(self.names[place]) for place in numbers])
                self._report.notice(f"each row is {order}; --columns fixes the order across files")
            if wanted := self._options.stream_columns:
                order = listed(list(map(shown, wanted)))
                self._report.notice(f"it has no header, so its numbers are taken as {order}")
            if labels := [p for p in numbers if _may_be_label(self._name(p))]:
                self._report.notice(
                    f"the rows include {self._labels(labels)}; --exclude leaves a column out"
                )
        elif len(candidates := text or numbers) == 1:
            self.item = [candidates.pop()]
        else:
            raise self._report.error(
                f"choose the items with --item-column: it has {self._labels(range(self.width))}"
            )
        reasons = {
            "numbers": "numbers; --weight-column weighs the items by one",
            "text": "not numbers; --item-column counts a column's values",
            "index": "an unnamed index; --columns can include it",
            "empty": "no values in the first lines; --columns can include it",
        }
        for group, places in groups.items():
            if places:
                self._report.notice(f"left out {self._labels(places)}: {reasons[group]}")

    def _classify(self, place: int) -> str:
        cells = self._sample[place]
        name = self._name(place)
        if self.names and self.width > 1 and (_INDEX_NAME.fullmatch(name) or not (place or name)):
            return "index"
        if all(map(is_missing, cells)):
            return "empty"
        return "numbers" if holds_numbers(cells) else "text"

    def _name(self, place: int) -> str:
        return folded(self.names[place]) if self.names else ""

    def _labels(self, places: Sequence[int]) -> str:
        return listed([self.label(place) for place in places])

    def _each(self, choice: Choice, flag: str) -> list[int]:
        return [place for part in parts(choice) if (place := self._one(part, flag)) is not None]

    def _one(self, choice: str | None, flag: str) -> int | None:
        if choice is None:
            return None
        first, *others = self._find(choice, flag)
        if others:
            raise self._report.error(f"{flag} takes one column, not {shown(choice)}")
        return first

    def _many(self, choices: str, flag: str) -> list[int]:
        parts = [choices] if self._named(choices) else choices.split(",")
        return list(dict.fromkeys(place for part in parts for place in self._find(part, flag)))

    def _named(self, choice: str) -> list[int]:
        names = self.names or ()
        exact = [place for place, name in enumerate(names) if name == choice]
        return exact or [p for p in range(len(names)) if self._name(p) == folded(choice)]

    def _find(self, choice: str, flag: str) -> Sequence[int]:
        if len(named := self._named(choice)) > 1:
            raise self._report.error(f"{flag}: {self._labels(named)} share a name; give a position")
        if named:
            return named
        if match := _POSITIONS.fullmatch(choice.strip()):
            first, last = int(match[1]), int(match[3] or (self.width if match[2] else match[1]))
            if 1 <= first <= last <= self.width:
                return range(first - 1, last)
            raise self._report.error(f"{flag} {choice}: positions run from 1 to {self.width}")
        known = f"it has {self._labels(range(self.width))}"
        try:
            require_decoded(" ".join(self.names or ()))
        except Unreadable:
            known += ", in names that need --encoding"
        if any(isinstance(c[0], str) and folded(c[0]) == folded(choice) for c in self._sample):
            known += "; the next line has that name, and --skip-lines makes it the header"
        if not self.names:
            known = f"it has no header, so give a position from 1 to {self.width}"
        raise self._report.error(f"{flag}: no column is named {shown(choice)}; {known}")


def _may_be_label(name: str) -> bool:
    """For the notice. `_LABEL_NAME` itself leaves out "time", which may well be a duration."""
    return name == "time" or bool(_LABEL_NAME.fullmatch(name))
