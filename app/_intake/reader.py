"""From a run of records to columns.

The quick readers go first. The general reader gets each record that they leave, and either reads
it or says why it is refused.
"""

import numpy as np

from sketchpipe.app._intake.columns import Reading
from sketchpipe.app._intake.general import Entry, GeneralReader
from sketchpipe.app._intake.merging import from_entries, merged
from sketchpipe.app._intake.quick import QuickReader
from sketchpipe.app._intake.records import PendingError, Record, Schemas
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError


class Reader:
    def __init__(
        self, stream: StreamConfig, limits: Limits, schemas: Schemas | None = None
    ) -> None:
        self._general = GeneralReader(stream, limits, schemas)
        self._quick = QuickReader(stream, limits, self._general)
        self._timed = bool(stream.window_ms)

    def read(self, records: list[Record]) -> Reading:
        """A run may be read again. Raises PendingError for the first record that must wait."""
        parts = self._quick.read(records)
        left = np.ones(len(records), bool)
        for part in parts:
            left[part.positions] = False
        entries: dict[int, Entry] = {}
        rejected, tombstones = [], 0
        for position in left.nonzero()[0].tolist():
            try:
                if entry := self._general.read(records[position]):
                    entries[position] = entry
                else:
                    tombstones += 1
            except RecordError as error:
                rejected.append((position, str(error)))
            except PendingError as pending:
                pending.offset = records[position].offset
                raise
        columns = merged(parts + from_entries(entries, self._timed))
        return Reading(columns, rejected, tombstones, 0, [])
