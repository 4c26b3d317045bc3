"""From a run of records to columns.

The quick readers go first. The general reader gets each record that they leave, and either reads
it or says why it is refused.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from sketchpipe.app._intake.columns import Columns, Reading
from sketchpipe.app._intake.doubts import float_doubts, time_doubts
from sketchpipe.app._intake.general import Entry, GeneralReader
from sketchpipe.app._intake.means import NO_MEAN, Means
from sketchpipe.app._intake.merging import from_entries, merged
from sketchpipe.app._intake.quick import QuickReader
from sketchpipe.app._intake.records import PendingError, Record, Run, Schemas
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError


class Reader:
    """Reads the records of one partition."""

    def __init__(
        self, stream: StreamConfig, limits: Limits, schemas: Schemas | None = None
    ) -> None:
        self._stream = stream
        self._general = GeneralReader(stream, limits, schemas)
        self._quick = QuickReader(stream, limits, self._general)
        self._timed = bool(stream.window_ms)
        self._means = Means() if self._general.picker.takes_means else None
        self._averaged_to = 0
        """The offset up to which rows are in the means."""

    def records(self, run: Run) -> Sequence[Record]:
        """The run's records, in the form that `read` is quickest on."""
        return self._quick.records(run)

    def read(self, records: Sequence[Record]) -> Reading:
        """A run may be read again. Raises PendingError for the first record that must wait."""
        parts, filtered = self._quick.read(records)
        left = np.ones(len(records), bool)
        for positions in (*(part.positions for part in parts), *filtered):
            left[positions] = False
        entries: dict[int, Entry] = {}
        rejected, passed_over = [], {"tombstone": 0, "filtered": sum(map(len, filtered))}
        for position in left.nonzero()[0].tolist():
            try:
                if isinstance(entry := self._general.read(records[position]), Entry):
                    entries[position] = entry
                else:
                    passed_over[entry] += 1
            except RecordError as error:
                rejected.append((position, str(error)))
            except PendingError as pending:
                pending.offset = records[position].offset
                raise
        columns = merged(parts + from_entries(entries, self._timed))
        if self._means and columns:
            columns = self._with_means(self._means, records, columns, rejected)
        doubts = time_doubts(self._stream, self._general, records, columns)
        doubts += float_doubts(self._stream, records)
        return Reading(columns, rejected, passed_over["tombstone"], passed_over["filtered"], doubts)

    def _with_means(
        self,
        means: Means,
        records: Sequence[Record],
        run: list[Columns],
        rejected: list[tuple[int, str]],
    ) -> list[Columns]:
        first_new = bisect_left(records, self._averaged_to, key=lambda record: record.offset)
        self._averaged_to = max(self._averaged_to, records[-1].offset + 1)
        filled = [means.filled(columns, first_new) for columns in run]
        rejected += [(position, NO_MEAN) for _, dropped in filled for position in dropped.tolist()]
        rejected.sort()
        return [columns for columns, _ in filled if len(columns.positions)]
