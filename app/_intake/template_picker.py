"""Finding the templates that a table of JSON records has, and whether using them pays."""

import contextlib
from collections.abc import Iterator

import numpy as np

from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.documents import DocumentPicker
from sketchpipe.app._intake.json_bytes import JsonBytes
from sketchpipe.app._intake.layouts import Picked
from sketchpipe.app._intake.records import Undecoded
from sketchpipe.app._intake.table import Table
from sketchpipe.app._intake.templates import Template

# A template costs as much as parsing a few hundred records, however few it is tried on.
_MIN_RECORDS = 400
_MAX_TEMPLATES = 4
_LEAST_SHARE = 0.75
_RUNS_BETWEEN_TRIALS = 30


class TemplatePicker:
    """What it remembers between runs changes only its speed."""

    def __init__(self, documents: DocumentPicker) -> None:
        self._documents = documents
        self._templates: list[Template] = []
        """Those that the last run had, the commonest first."""
        self._runs_to_skip = 0

    def table(self, run: Undecoded) -> Table | None:
        """None if these records are better read as objects."""
        if run.size < _MIN_RECORDS:
            return None
        if self._runs_to_skip:
            self._runs_to_skip -= 1
            return None
        if (table := Table.of(run.batches)) is None:
            self._runs_to_skip = _RUNS_BETWEEN_TRIALS
        return table

    def pick(self, table: Table, left: Integers) -> Iterator[tuple[Picked, Integers]]:
        """As `DocumentPicker.pick`, for the records at some places."""
        source, known, total = JsonBytes(table.data), self._templates, len(left)
        matched: dict[Template, int] = {}
        for attempt in range(_MAX_TEMPLATES):
            if len(left) < max(_MIN_RECORDS, total // 20):
                break
            sample = left[len(left) * (attempt + 1) // (_MAX_TEMPLATES + 1)]
            if template := known[attempt] if attempt < len(known) else self._new(table, sample):
                starts = table.starts[left]
                places, columns = template.pick(source, starts, starts + table.sizes[left])
                if len(places) >= total // 20 + 1:
                    matched[template] = len(places)
                if len(places):
                    yield self._documents.finished(template.layout, Picked(left[places], columns))
                    left = np.delete(left, places)
        if total >= _MIN_RECORDS:
            self._templates = sorted(matched, key=matched.__getitem__, reverse=True)
            if len(left) > (1 - _LEAST_SHARE) * total:
                self._templates, self._runs_to_skip = [], _RUNS_BETWEEN_TRIALS

    def _new(self, table: Table, place: int) -> Template | None:
        sample = table[place].value or b""
        with contextlib.suppress(LookupError):
            if layout := self._documents.layout(sample):
                return Template(sample, layout)
        return None
