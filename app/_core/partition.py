"""One stream's share of one Kafka partition, from its last checkpoint on.

The rule: `head.offset` and the shards always agree between calls. After any exception they may
not, and the owner must drop this object and load another from the store.
"""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from operator import attrgetter

from msgspec.structs import replace

from sketchpipe.app._core.intake import Intake, Piece, Sorted
from sketchpipe.app._core.ports import DeadLetters, Record, Source, Store
from sketchpipe.app._core.shards import Shard, ShardCache, footprint, length
from sketchpipe.app._core.state import Head, PartitionId, ShardId, open_sketch, seal, unseal
from sketchpipe.schemas._items import Items
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import Snapshot

_log = logging.getLogger("sketchpipe")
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
        dead_letters: DeadLetters,
    ) -> None:
        self.id = PartitionId(stream.name, number)
        self.source = Source(stream.topic, number)
        self.saved = head
        self.head = replace(head)
        self.shards = ShardCache()
        self.damaged: dict[ShardId, str] = {}
        self._intake = Intake(stream, limits)
        self._empty = stream.new_sketch()
        self._holds_rows = stream.kind == "rows"
        self._max_dim = max_dim
        self._step_bytes = limits.memory // 4
        self._store = store
        self._dead_letters = dead_letters

    @property
    def changed(self) -> bool:
        return self.head != self.saved

    def fold(self, records: list[Record], end: int) -> Iterator[None]:
        """Count the records from `head.offset` up to `end`, yielding after each bounded step."""
        if end <= self.head.offset:
            return
        if records and records[0].offset < self.head.offset:
            records = records[bisect_left(records, self.head.offset, key=_offset) :]
        found = self._intake.sort(records)
        steps = min(len(records), 1 + self._memory_needed(found) // self._step_bytes)
        if steps > 1:
            del found
            stride = -(-len(records) // steps)
            for start in range(0, len(records), stride):
                following = start + stride
                step_end = records[following].offset if following < len(records) else end
                yield from self.fold(records[start:following], step_end)
            return
        self._count(found)
        self.head.offset = end
        yield

    def checkpoint(self, now_s: float) -> None:
        """Store the changed shards with the offset."""
        head = self.head.successor(now_s)
        writes = {}
        for shard_id, shard in self.shards.changed.items():
            shard.fold()
            head.largest_shard = max(head.largest_shard, shard.nbytes)
            snapshot = Snapshot(
                stream=self.id.stream,
                key=shard_id[0],
                partition=self.id.number,
                window=shard_id[1],
                version=head.version,
                offset=max(head.offset, shard.covered),
                time_ms=head.time_ms,
                sketch=shard.sketch.to_bytes(),
            )
            writes[shard_id] = seal(snapshot.to_bytes())
        if not self._store.checkpoint(self.id, self.saved.version, head, writes):
            raise FencedError
        self.saved, self.head = head, replace(head)
        self.shards.settle()

    def _memory_needed(self, found: Sorted) -> int:
        touched = {p.shard: p for p in found.pieces if p.shard not in self.shards.changed}
        grown = sum(footprint(piece.payload, self._empty.size) for piece in touched.values())
        return grown + len(touched) * (self.head.largest_shard or self._empty.nbytes)

    def _count(self, found: Sorted) -> None:
        pieces = [piece for piece in found.pieces if self._fits_a_snapshot(piece, found)]
        self._load(pieces)
        for piece in pieces:
            if reason := self._objection(piece):
                found.reject(piece.records, reason)
            else:
                self._add(piece)
        for record, reason in found.rejected:
            self._dead_letters.send(self.id.stream, self.source, record, reason)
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

    def _add(self, piece: Piece) -> None:
        self.head.records += len(piece.records)
        self.head.count += length(piece.payload)
        payloads = [piece.payload]
        shard = self.shards.get(piece.shard)
        if shard and piece.records[0].offset < shard.covered:
            rest = piece.records[bisect_left(piece.records, shard.covered, key=_offset) :]
            payloads = [later.payload for later in self._intake.sort(rest).pieces]
        for payload in payloads:
            if length(payload):
                self.shards.add(piece.shard, payload)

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
        new = []
        for shard_id, stored in zip(wanted, self._store.shards(self.id, list(wanted)), strict=True):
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
            # A claim outlives a refused checkpoint, so it must not rest on a stale view.
            if self._store.version(self.id) != self.saved.version:
                raise FencedError
            # The claim is shared by all partitions, so that a key's shards always merge.
            new.sort(key=lambda piece: -piece.records[0].offset)
            claims = {piece.shard[0]: self._dim(piece) or 0 for piece in new}
            dims = self._store.claim_dims(self.id.stream, claims)
        for piece in new:
            self.shards.keep(piece.shard, Shard(self._empty.copy(), dims.get(piece.shard[0])))

    def _open(self, shard_id: ShardId, stored: bytes) -> Shard:
        snapshot = unseal(self.id.name(shard_id), stored)
        sketch = open_sketch(snapshot)
        covered = snapshot.offset if snapshot.version > self.head.log_since else 0
        return Shard(sketch, getattr(sketch, "dim", None), covered)
