"""One stream's share of one Kafka partition, from its last checkpoint on.

The rule: `head.offset` and the shards always agree between calls. After any exception but
PendingError they may not, and the owner must drop this object and load it again.
"""

import contextlib
import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator
from operator import attrgetter

from msgspec.structs import replace

from sketchpipe.app._engine.anomalies import Detector
from sketchpipe.app._engine.shards import Shard, ShardCache, folded_bytes, footprint, length
from sketchpipe.app._intake.intake import Intake, Piece, Sorted
from sketchpipe.app._intake.mapping import original
from sketchpipe.app._intake.rejections import Rejections
from sketchpipe.app._state.ports import Notices, PendingError, Record, Schemas, Source, Store
from sketchpipe.app._state.removal import discount
from sketchpipe.app._state.state import Head, PartitionId, ShardId, open_sketch, seal, unseal
from sketchpipe.operators import Sketch
from sketchpipe.schemas._records import Items
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import Snapshot

_log = logging.getLogger("sketchpipe")
_EXPIRED_AT_ONCE = 5000
_offset = attrgetter("offset")


class FencedError(Exception):
    """Someone else has written the partition since it was loaded."""


class Partition:
    def __init__(
        self,
        stream: StreamConfig,
        number: int,
        head: Head,
        limits: Limits,
        max_dim: int,
        store: Store,
        notices: Notices,
        schemas: Schemas | None,
        rejections: Rejections,
    ) -> None:
        self.id = PartitionId(stream.name, number)
        self.source = Source(stream.topic, number)
        self.saved = head
        self.head = replace(head)
        self.shards = ShardCache()
        self.damaged: dict[ShardId, str] = {}
        self._intake = Intake(stream, limits, schemas)
        self._rejections = rejections
        self._empty = stream.new_sketch()
        self._holds_rows = stream.kind == "rows"
        self._max_dim = max_dim
        self._window_ms = stream.window_ms
        self._expiry_due = bool(
            stream.retention and store.expired(self.id, head.first_window_ms, 1)
        )
        self._step_bytes = limits.memory // 4
        self._store = store
        self._notices = notices
        self._detector = None
        if stream.anomaly_threshold:
            self._detector = Detector(stream, self.id, self._intake, self.shards, self._stored)

    @property
    def changed(self) -> bool:
        return self.head != self.saved or self._expiry_due or self._audit_due

    @property
    def _audit_due(self) -> bool:
        return self.saved.unaudited and not self.saved.replaying

    def follow(self, stream_time_ms: int, log_end: Callable[[], int]) -> None:
        """Take on the time of the other partitions, so that an idle one's windows expire too."""
        if windows := self._intake.windows:
            head = replace(self.head)
            windows.advance(head, stream_time_ms)
            # One that lags keeps its own time: what it has yet to read is not late.
            if head.first_window_ms > self.head.first_window_ms and head.offset >= log_end():
                self.head = head

    def fold(self, records: list[Record], end: int, now_ms: int) -> Iterator[None]:
        """Count the records from `head.offset` up to `end`, yielding after each bounded step."""
        if end <= self.head.offset:
            return
        if records and records[0].offset < self.head.offset:
            records = records[bisect_left(records, self.head.offset, key=_offset) :]
        try:
            found = self._intake.sort(records, self.head, now_ms)
        except PendingError as pending:
            # Count what comes before it, so that each answer is progress.
            before = records[: bisect_left(records, pending.offset, key=_offset)]
            yield from self.fold(before, pending.offset, now_ms)
            raise
        steps = min(len(records), 1 + self._memory_needed(found) // self._step_bytes)
        if steps > 1:
            del found
            stride = -(-len(records) // steps)
            for start in range(0, len(records), stride):
                following = start + stride
                step_end = records[following].offset if following < len(records) else end
                yield from self.fold(records[start:following], step_end, now_ms)
            return
        self._count(found, now_ms)
        self.head.offset = end
        yield

    def checkpoint(self, now_s: float) -> None:
        """Store the changed shards with the offset."""
        head = self.head.successor(now_s)
        expiring = self._expiry_due or head.first_window_ms > self.saved.first_window_ms
        expired = self._expire(head) if expiring else []
        if self._audit_due:
            self._audit(head)
        writes = {}
        for shard_id, shard in self.shards.changed.items():
            shard.fold()
            head.largest_shard = max(head.largest_shard, shard.nbytes)
            snapshot = Snapshot(
                stream=self.id.stream,
                key=shard_id[0],
                partition=self.id.number,
                window=shard_id[1],
                window_ms=self._window_ms,
                version=head.version,
                offset=max(head.offset, shard.covered),
                time_ms=head.time_ms,
                sketch=shard.sketch.to_bytes(),
            )
            writes[shard_id] = seal(snapshot.to_bytes())
        if not self._store.checkpoint(self.id, self.saved.version, head, writes, expired):
            raise FencedError
        self.saved, self.head = head, replace(head)
        self.shards.settle()
        self._expiry_due = len(expired) >= _EXPIRED_AT_ONCE
        for shard_id in expired:
            self.damaged.pop(shard_id, None)
        if expired and self._holds_rows:
            self._store.forget_unused_dims(self.id.stream, list({key for key, _ in expired}))

    def _audit(self, head: Head) -> None:
        """Only after a restore's replay can it be told whether a snapshot was missing."""
        saved = replace(self.saved)
        discount(self._store, self.id, saved, self._store.shard_ids(self.id))
        if (missing := saved.count - saved.removed) > 0:
            _log.error("%s was restored from snapshots that lacked %d values", self.id, missing)
            head.skipped += missing
            head.removed += missing
        head.unaudited = False

    def _expire(self, head: Head) -> list[ShardId]:
        unsaved = self.shards.drop_before(head.first_window_ms)
        head.removed += sum(unsaved.values())
        stored = self._store.expired(self.id, head.first_window_ms, _EXPIRED_AT_ONCE)
        # Unstored shards get tombstones too: before Redis went back, they may have been emitted.
        expired = list(dict.fromkeys([*stored, *unsaved]))
        discount(self._store, self.id, head, expired)
        return expired

    def _memory_needed(self, found: Sorted) -> int:
        touched = {p.shard: p for p in found.pieces if p.shard not in self.shards.changed}
        size = self._empty.size
        grown = sum(
            max(footprint(p.payload), folded_bytes(length(p.payload), size, self._dim(p)))
            for p in touched.values()
        )
        return grown + len(touched) * (self.head.largest_shard or Shard(self._empty, None).nbytes)

    def _count(self, found: Sorted, now_ms: int) -> None:
        pieces = [piece for piece in found.pieces if self._fits_a_snapshot(piece, found)]
        self._load(pieces)
        before = self.head.records
        sound = []
        for piece in pieces:
            if reason := self._objection(piece):
                found.reject(piece.records, reason)
            else:
                sound.append(piece)
        for piece in self._intake.on_time(sound, self.head, now_ms, found):
            if shard := self.shards.get(piece.shard):
                self._add(shard, piece)
        for record, reason in found.rejected:
            self._notices.send_dead_letter(self.id.stream, self.source, original(record), reason)
        self._rejections.add(self.head.records - before, found.rejected)
        self.head.dead_letters += len(found.rejected)
        self.head.tombstones += found.tombstones

    def _fits_a_snapshot(self, piece: Piece, found: Sorted) -> bool:
        if (dim := self._dim(piece) or 0) > self._max_dim:
            found.reject(
                piece.records,
                f"a sketch of dimension {dim} would not fit the snapshot topic, which allows "
                f"{self._max_dim}: raise its max.message.bytes and limits.snapshot_bytes",
            )
            return False
        return True

    def _objection(self, piece: Piece) -> str | None:
        shard = self.shards.get(piece.shard)
        if shard is None:
            return self.damaged[piece.shard]
        if (dim := self._dim(piece)) != shard.dim:
            key = quoted(piece.shard[0])
            return f"wrong dimension: the row has {dim} and key {key} has {shard.dim}"
        return None

    def _add(self, shard: Shard, piece: Piece) -> None:
        self.head.records += len(piece.records)
        self.head.count += length(piece.payload)
        if piece.records[0].offset < shard.covered:
            rest = piece.records[bisect_left(piece.records, shard.covered, key=_offset) :]
            if not rest:
                return
            piece = Piece(piece.shard, rest, self._intake.payload(rest))
        if self._detector:
            for anomaly in self._detector.add(shard, piece):
                self._notices.send_anomaly(anomaly)
                self.head.anomalies += 1
        elif length(piece.payload):
            self.shards.add(piece.shard, piece.payload)

    def _dim(self, piece: Piece) -> int | None:
        return None if isinstance(piece.payload, Items) else int(piece.payload.shape[1])

    def _load(self, pieces: list[Piece]) -> None:
        """Bring each piece's shard into memory, or note that it is damaged."""
        wanted: dict[ShardId, Piece] = {}
        for piece in pieces:
            if self.shards.get(piece.shard) is None and piece.shard not in self.damaged:
                wanted.setdefault(piece.shard, piece)
        if not wanted:
            return
        found = self._store.shards(self.id, list(wanted))
        # They must be of our own checkpoint. The check at the next one is not enough: a claim
        # outlives a refusal, and Redis could by then have gone back to our version.
        if self._store.version(self.id) != self.saved.version:
            raise FencedError
        new = []
        for shard_id, stored in zip(wanted, found, strict=True):
            if stored is None:
                new.append(wanted[shard_id])
                continue
            try:
                self.shards.keep(shard_id, self._open(shard_id, stored))
            except DamagedError as error:
                _log.error("%s. Its records go to the dead-letter topic", error)
                self.damaged[shard_id] = str(error)
        dims: dict[str, int] = {}
        if self._holds_rows and new:
            # The claim is shared by all partitions, so that a key's shards always merge.
            new.sort(key=lambda piece: -piece.records[0].offset)
            claims = {piece.shard[0]: self._dim(piece) or 0 for piece in new}
            dims = self._store.claim_dims(self.id.stream, claims)
        for piece in new:
            sketch = self._empty.spawn(self.id.name(piece.shard).to_bytes())
            self.shards.keep(piece.shard, Shard(sketch, dims.get(piece.shard[0])))

    def _stored(self, shard_id: ShardId) -> Sketch | None:
        (stored,) = self._store.shards(self.id, [shard_id])
        with contextlib.suppress(DamagedError):
            return None if stored is None else self._open(shard_id, stored).sketch
        return None

    def _open(self, shard_id: ShardId, stored: bytes) -> Shard:
        snapshot = unseal(self.id.name(shard_id), stored)
        sketch = open_sketch(snapshot)
        covered = snapshot.offset if snapshot.version > self.head.log_since else 0
        return Shard(sketch, getattr(sketch, "dim", None), covered)
