"""Scoring rows as they arrive, against what their key held before them.

The subspace is refreshed each time a shard has grown by an eighth, so scoring costs one projection
a row. It never includes the row that it scores.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sketchpipe.app._engine.shards import Shard, ShardCache, length
from sketchpipe.app._intake.intake import Intake, Piece
from sketchpipe.app._state.state import PartitionId, ShardId
from sketchpipe.operators import Sketch, merge_all
from sketchpipe.schemas._records import Rows
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.config import StreamConfig

_MIN_STEP, _MAX_STEP = 32, 8192
_EARLIER_WINDOWS = 16


class _Watch:
    def __init__(self, earlier: Sketch | None) -> None:
        self.earlier = earlier
        self.subspace: Any = None
        self.rows_left = 0


class Detector:
    def __init__(
        self,
        stream: StreamConfig,
        partition: PartitionId,
        intake: Intake,
        shards: ShardCache,
        stored: Callable[[ShardId], Sketch | None],
    ) -> None:
        self._stream = stream
        self._partition = partition
        self._intake = intake
        self._shards = shards
        self._stored = stored

    def add(self, shard: Shard, piece: Piece) -> list[Anomaly]:
        """Add the piece's rows to the shard, and return those above the threshold."""
        rows, found = piece.payload, []
        if shard.watch is None:
            shard.watch = _Watch(self._earlier(piece.shard))
        watch, start, total = shard.watch, 0, length(rows)
        while start < total:
            if not watch.rows_left:
                self._refresh(watch, self._shards.folded(piece.shard))
            block = _slice(rows, start, start + watch.rows_left)
            if watch.subspace is not None:
                scores = watch.subspace.score(block)
                above = getattr(scores, self._stream.anomaly_score) > self._stream.anomaly_threshold
                found += [(start + n, [float(s[n]) for s in scores]) for n in np.flatnonzero(above)]
            self._shards.add(piece.shard, block)
            watch.rows_left -= length(block)
            start += length(block)
        return list(self._describe(piece, found)) if found else []

    def _refresh(self, watch: _Watch, own: Sketch) -> None:
        sketch: Any = own if watch.earlier is None else merge_all([watch.earlier, own])
        missing = self._stream.anomaly_warmup - sketch.count
        if missing <= 0:
            watch.subspace = sketch.subspace(self._stream.anomaly_rank)
        watch.rows_left = (
            missing if missing > 0 else max(_MIN_STEP, min(sketch.count // 8, _MAX_STEP))
        )

    def _earlier(self, shard_id: ShardId) -> Sketch | None:
        """The windows just before this one: as many as end the warm-up."""
        key, window = shard_id
        sketches: list[Sketch] = []
        for back in range(1, _EARLIER_WINDOWS + 1):
            if window is None or sum(s.count for s in sketches) >= self._stream.anomaly_warmup:
                break
            before = (key, window - back * (self._stream.window_ms or 0))
            held = self._shards.folded(before) if self._shards.get(before) else self._stored(before)
            if held is not None:
                sketches.append(held)
        return merge_all(sketches) if sketches else None

    def _describe(self, piece: Piece, found: list[tuple[Any, list[float]]]) -> Iterator[Anomaly]:
        records = piece.records
        if len(records) in (1, length(piece.payload)):
            starts = np.arange(len(records))
        else:
            sizes = [length(self._intake.payload([record])) for record in records]
            starts = np.cumsum([0, *sizes[:-1]])
        for position, (distance, leverage, ratio) in found:
            at = int(np.searchsorted(starts, position, side="right")) - 1
            yield Anomaly(
                stream=self._partition.stream,
                key=piece.shard[0],
                partition=self._partition.number,
                offset=records[at].offset,
                index=int(position - starts[at]),
                time_ms=records[at].timestamp,
                distance=distance,
                leverage=leverage,
                ratio=ratio,
                row=_as_record(_slice(piece.payload, position, position + 1)),
            )


def _slice(rows: Rows, start: int, end: int) -> Rows:
    return rows if start == 0 and end >= length(rows) else rows[start:end].copy()


def _as_record(row: Rows) -> Any:
    if isinstance(row, np.ndarray):
        return row[0].astype(float).tolist()
    return {"indices": row.indices.tolist(), "values": row.data.tolist(), "dim": row.shape[1]}
