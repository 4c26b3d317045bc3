"""Reading values straight from a table of records, where that pays.

What a picker remembers between runs changes only its speed.
"""

import contextlib
from abc import ABC, abstractmethod

import numpy as np

from sketchpipe.app._intake.arrays import Lists, attempted, subset
from sketchpipe.app._intake.buffers import windows
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.documents import DocumentPicker
from sketchpipe.app._intake.json_bytes import JsonBytes
from sketchpipe.app._intake.layouts import Picked
from sketchpipe.app._intake.plain import FLOAT_TYPES
from sketchpipe.app._intake.records import Undecoded
from sketchpipe.app._intake.table import Table
from sketchpipe.app._intake.templates import Template
from sketchpipe.operators._shared.coded import Coded

# Array operations have a fixed cost, which only a long run repays.
_MIN_RECORDS = 4000
# A record that is not picked is read twice.
_LEAST_SHARE = 0.9
_RUNS_BETWEEN_TRIALS = 30
_NO_PLACES = np.arange(0)
_NOTHING = Picked(_NO_PLACES, {}), _NO_PLACES


class TablePicker(ABC):
    _binary = False
    # Longer records are mostly text that is not read, and a parser skips that as quickly.
    _max_mean_bytes = 640
    _runs_to_skip = 0

    def table(self, run: Undecoded) -> Table | None:
        """None if these records are better read as objects."""
        size = sum(map(len, run.batches))
        if run.records < _MIN_RECORDS or size > self._max_mean_bytes * run.records:
            return None
        if self._runs_to_skip:
            self._runs_to_skip -= 1
            return None
        if self._binary not in run.tables:
            run.tables[self._binary] = Table.of(run.batches, self._binary)
        table: Table | None = run.tables[self._binary]
        if table is None:
            self._runs_to_skip = _RUNS_BETWEEN_TRIALS
        return table

    def pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]:
        """As one step of `DocumentPicker.pick`, for some records whose values are not empty."""
        if len(wanted) < _MIN_RECORDS:
            return _NOTHING
        picked, left_out = self._pick(table, wanted)
        if len(picked.places) + len(left_out) < _LEAST_SHARE * len(wanted):
            self._runs_to_skip = _RUNS_BETWEEN_TRIALS
        return picked, left_out

    @abstractmethod
    def _pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]: ...


class TemplatePicker(TablePicker):
    """Items in JSON."""

    def __init__(self, documents: DocumentPicker) -> None:
        self._documents = documents
        self._template: Template | None = None

    def _pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]:
        if not (template := self._template or self._new(table, wanted)):
            return _NOTHING
        starts = table.starts[wanted]
        places, columns = template.pick(JsonBytes(table.data), starts, starts + table.sizes[wanted])
        self._template = template if len(places) >= _LEAST_SHARE * len(wanted) else None
        if not len(places):
            return _NOTHING
        return self._documents.finished(template.layout, Picked(wanted[places], columns))

    def _new(self, table: Table, wanted: Integers) -> Template | None:
        sample = table[wanted.item(len(wanted) // 2)].value or b""
        with contextlib.suppress(LookupError, ValueError):
            if layout := self._documents.layout(sample):
                return Template(sample, layout)
        return None


class TextPicker(TablePicker):
    """Items as plain text."""

    _max_mean_bytes = 128  # Longer texts seldom repeat, and then a table saves nothing.

    def _pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]:
        values = table.values(wanted)
        raws = [raw.removesuffix(b"\r") for raw in values.values.tolist()]
        decoded, items = attempted(bytes.decode, raws)
        renumbered = np.full(len(raws), -1)
        renumbered[decoded] = np.arange(len(decoded))
        kept = np.flatnonzero((numbers := renumbered[values.numbers]) >= 0)
        return Picked(wanted[kept], {"item": Coded(items, subset(numbers, kept))}), _NO_PLACES


class FloatPicker(TablePicker):
    """Rows as packed floats. It takes those that are as long as a sample."""

    _binary = True
    _max_mean_bytes = 2048

    def __init__(self, format: str) -> None:
        self._type = FLOAT_TYPES[format]

    def _pick(self, table: Table, wanted: Integers) -> tuple[Picked, Integers]:
        sizes = table.sizes[wanted]
        dim, rest = divmod(size := sizes.item(len(sizes) // 2), self._type.itemsize)
        if rest:
            return _NOTHING
        places = wanted[sizes == size]
        numbers = windows(table.data, f"V{size}")[table.starts[places]].view(self._type)
        return Picked(places, {"row": Lists(numbers, np.full(len(places), dim))}), _NO_PLACES
