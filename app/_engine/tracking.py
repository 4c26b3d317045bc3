"""A partition of a tracked stream, whose records are reports and whose shards are coordinators."""

from typing import Any

from msgspec import UNSET

from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._engine.shards import Shard
from sketchpipe.app._intake.intake import Intake, Piece, Sorted
from sketchpipe.app._state.ports import Record
from sketchpipe.app._state.state import Head
from sketchpipe.operators import SketchError, loads
from sketchpipe.operators.tracking import Coordinator, Report
from sketchpipe.schemas._records import ReportDecoder, Reports
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.snapshots import Snapshot

_MAX_CROWDED_KEYS = 10


def threshold_of(snapshot: bytes) -> bytes | None:
    """What the control topic gets beside a snapshot; None if its shard is no coordinator."""
    try:
        sketch = loads(Snapshot.from_bytes(snapshot).sketch)
    except SketchError:
        return None  # Whoever opens the shard reports the damage.
    return sketch.threshold.to_bytes() if isinstance(sketch, Coordinator) else None


class ReportIntake(Intake):
    def __init__(self, stream: StreamConfig, limits: Limits) -> None:
        super().__init__(stream, limits)
        assert stream.tracking is not None
        self._reports = ReportDecoder(stream.name, stream.tracking, stream.dim, limits.dim)

    def _payload(self, values: list[bytes], records: list[Record]) -> Any:
        return self._reports.decode(values)


class TrackedPartition(Partition):
    def __init__(
        self, stream: StreamConfig, number: int, head: Head, limits: Limits, *others: Any
    ) -> None:
        super().__init__(stream, number, head, limits, *others)
        self._intake = ReportIntake(stream, limits)

    def _dim(self, piece: Piece) -> int | None:
        return _reports(piece).reports[0].dim

    def _memory_needed(self, found: Sorted) -> int:
        touched = {piece.shard for piece in found.pieces} - self.shards.changed.keys()
        each = self.head.largest_shard or self._empty.nbytes
        return len(touched) * each + sum(_reports(piece).nbytes for piece in found.pieces)

    def _add(self, shard: Shard, piece: Piece) -> None:
        self.head.records += len(piece.records)
        pairs = zip(piece.records, _reports(piece).reports, strict=True)
        # What a restored shard covers already, the restore has put into the head's count.
        self._receive(shard, piece, [pair for pair in pairs if pair[0].offset >= shard.covered])

    def _receive(self, shard: Shard, piece: Piece, pairs: list[tuple[Record, Report]]) -> None:
        coordinator = shard.sketch.copy()
        assert isinstance(coordinator, Coordinator)
        try:
            coordinator.receive(report for _, report in pairs)
        except SketchError as error:  # Only numbers past a sketch's limits get this far.
            if len(pairs) > 1:
                for pair in pairs:
                    self._receive(shard, piece, [pair])
            else:
                self._notices.send_dead_letter(self.id.stream, self.source, pairs[0][0], str(error))
                self.head.records -= 1
                self.head.dead_letters += 1
            return
        if pairs and coordinator.count:
            # Not the reports' own counts, since some may be repeats.
            self.head.count += coordinator.count - shard.sketch.count
            self.shards.replace(piece.shard, coordinator)
            self._note_crowding(piece.shard[0], coordinator)

    def _note_crowding(self, key: str, coordinator: Coordinator) -> None:
        crowded = dict(self.head.crowded or {})
        crowded.pop(key, None)
        active = coordinator.active_sites
        if active > coordinator.protocol.sites and len(crowded) < _MAX_CROWDED_KEYS:
            crowded[key] = active
        self.head.crowded = crowded or UNSET


def _reports(piece: Piece) -> Reports:
    payload: Any = piece.payload
    assert isinstance(payload, Reports)
    return payload
