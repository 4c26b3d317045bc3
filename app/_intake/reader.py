"""From a run of records to columns."""

from sketchpipe.app._intake.columns import Reading
from sketchpipe.app._intake.general import Entry, GeneralReader
from sketchpipe.app._intake.merging import from_entries
from sketchpipe.app._intake.records import PendingError, Record, Schemas
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError


class Reader:
    def __init__(
        self, stream: StreamConfig, limits: Limits, schemas: Schemas | None = None
    ) -> None:
        self._general = GeneralReader(stream, limits, schemas)
        self._timed = bool(stream.window_ms)

    def read(self, records: list[Record]) -> Reading:
        """A run may be read again. Raises PendingError for the first record that must wait."""
        entries: dict[int, Entry] = {}
        rejected, tombstones = [], 0
        for position, record in enumerate(records):
            try:
                if entry := self._general.read(record):
                    entries[position] = entry
                else:
                    tombstones += 1
            except RecordError as error:
                rejected.append((position, str(error)))
            except PendingError as pending:
                pending.offset = record.offset
                raise
        return Reading(from_entries(entries, self._timed), rejected, tombstones)
