"""Finding the template of a topic's JSON records, and using it only where that pays."""

import contextlib

from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.documents import DocumentPicker
from sketchpipe.app._intake.json_bytes import JsonBytes
from sketchpipe.app._intake.layouts import Picked
from sketchpipe.app._intake.records import Undecoded
from sketchpipe.app._intake.table import Table
from sketchpipe.app._intake.templates import Template

# Array operations have a fixed cost, which only a long run repays.
_MIN_RECORDS = 4000
# Longer records are mostly text that is not read, and the parser skips that as quickly.
_MAX_MEAN_BYTES = 640
# A record that does not match is read twice.
_LEAST_SHARE = 0.9
_RUNS_BETWEEN_TRIALS = 30


class TemplatePicker:
    """What it remembers between runs changes only its speed."""

    def __init__(self, documents: DocumentPicker) -> None:
        self._documents = documents
        self._template: Template | None = None
        self._runs_to_skip = 0

    def table(self, run: Undecoded) -> Table | None:
        """None if these records are better read as objects."""
        if run.records < _MIN_RECORDS or sum(map(len, run.batches)) > _MAX_MEAN_BYTES * run.records:
            return None
        if self._runs_to_skip:
            self._runs_to_skip -= 1
            return None
        if (table := Table.of(run.batches)) is None:
            self._runs_to_skip = _RUNS_BETWEEN_TRIALS
        return table

    def pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]:
        """As one step of `DocumentPicker.pick`, for the records at some places."""
        picked = Picked(wanted[:0], {})
        if len(wanted) < _MIN_RECORDS:
            return picked, picked.places
        if template := self._template or self._new(table, wanted):
            starts = table.starts[wanted]
            picked = template.pick(JsonBytes(table.data), starts, starts + table.sizes[wanted])
        if len(picked.places) >= _LEAST_SHARE * len(wanted):
            self._template = template
        else:
            self._template, self._runs_to_skip = None, _RUNS_BETWEEN_TRIALS
        if not (template and len(picked.places)):
            return picked, picked.places
        return self._documents.finished(
            template.layout, picked._replace(places=wanted[picked.places])
        )

    def _new(self, table: Table, wanted: Integers) -> Template | None:
        sample = table[wanted.item(len(wanted) // 2)].value or b""
        with contextlib.suppress(LookupError, ValueError):
            if layout := self._documents.layout(sample):
                return Template(sample, layout)
        return None
