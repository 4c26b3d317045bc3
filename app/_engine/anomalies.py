"""Scoring rows as they arrive, against what their key held before them.

The subspace is refreshed each time a shard has grown by an eighth, so scoring costs one projection
a row. It never includes the row that it scores.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._engine.quantiles import History
from sketchpipe.app._engine.scorer import Scorer
from sketchpipe.app._intake.records import Record
from sketchpipe.app._state.state import ShardId
from sketchpipe.app._state.tails import length
from sketchpipe.operators import Sketch, merge_all
from sketchpipe.schemas._records import Rows
from sketchpipe.schemas.anomalies import Anomaly

_MIN_STEP, _MAX_STEP = 32, 8192
_EARLIER_WINDOWS = 16


class _Scoring:
    def __init__(self, earlier: Sketch | None, history: History | None) -> None:
        self.earlier = earlier
        self.history = history
        self.scorer: Scorer | None = None
        self.rows_left = 0
        self.nbytes = 0


class ScoredPartition(Partition):
    def _needs_sketches(self, groups: Groups) -> list[ShardId]:
        """Between two refreshes, a shard's rows can go to its tail."""
        counts = np.add.reduceat(groups.lengths, groups.starts).tolist()
        loaded = map(self.shards.cache.get, groups.shards)
        return [
            shard
            for shard, held, count in zip(groups.shards, loaded, counts, strict=True)
            if not (held and held.scoring and held.scoring.rows_left >= count)
        ]

    def _add(self, records: Sequence[Record], groups: Groups) -> None:
        rows, edges = groups.values()
        lengths, positions = groups.lengths, groups.positions
        ends = np.cumsum(lengths)
        times = groups.times_ms if self._windows else None
        for shard, (start, end) in zip(groups.shards, pairwise(edges), strict=True):
            for row, reasons in self._score(shard, rows, start, end):
                at = int(np.searchsorted(ends, row, side="right"))
                record = records[positions[at]]
                anomaly = Anomaly(
                    stream=self.id.stream,
                    key=shard[0],
                    partition=self.id.number,
                    offset=record.offset,
                    index=int(row - ends[at] + lengths[at]),
                    time_ms=record.timestamp if times is None else int(times[at]),
                    row=_as_record(rows[row : row + 1]),
                    **reasons,
                )
                self._notices.send_anomaly(anomaly)
                self.head.anomalies += 1

    def _score(
        self, shard: ShardId, rows: Rows, start: int, end: int
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Add these rows to the shard, and yield those above the threshold with their scores."""
        loaded = self.shards.cache.get(shard)
        assert loaded is not None
        scoring = loaded.scoring = loaded.scoring or _Scoring(
            self._earlier(shard), self._history(shard)
        )
        while start < end:
            if not scoring.rows_left:
                self._refresh(scoring, shard)
            block = rows[start : min(end, start + scoring.rows_left)]
            if scoring.scorer is not None:
                for place, reasons in scoring.scorer.anomalies(block):
                    yield start + place, reasons
            self.shards.add([shard], block, [0], [length(block)])
            scoring.rows_left -= length(block)
            start += length(block)

    def _refresh(self, scoring: _Scoring, shard: ShardId) -> None:
        sketch: Any = self.shards.sketch(shard)
        if sketch is None:  # It was damaged since it was loaded. Its next records are refused.
            scoring.rows_left = _MAX_STEP
            return
        if scoring.earlier is not None:
            sketch = merge_all([scoring.earlier, sketch])
        missing = self._stream.anomaly_warmup - sketch.count
        scoring.rows_left = missing
        if missing <= 0:
            scoring.scorer = Scorer(self._stream, sketch, scoring.history)
            # A shard that was just loaded has few past scores, so refresh its threshold sooner.
            known = min(sketch.count, 2 * scoring.history.seen) if scoring.history else sketch.count
            scoring.rows_left = max(_MIN_STEP, min(known // 8, _MAX_STEP))
        parts = (scoring.earlier, scoring.history, scoring.scorer)
        scoring.nbytes = sum(part.nbytes for part in parts if part is not None)
        self.shards.cache.measure(shard)

    def _history(self, shard: ShardId) -> History | None:
        """A new window takes over the previous window's scores, if that is in memory."""
        if (quantile := self._stream.anomaly_quantile) is None:
            return None
        key, window = shard
        if window is not None:
            before = self.shards.cache.get((key, window - (self._stream.window_ms or 0)))
            if before and before.scoring:
                history: History = before.scoring.history
                return history
        return History(quantile, self._scores_of_all_keys)

    @cached_property
    def _scores_of_all_keys(self) -> History:
        return History(self._stream.anomaly_quantile or 0.0)

    def _earlier(self, shard: ShardId) -> Sketch | None:
        """The merged windows just before this one: as many as it takes to reach the warm-up."""
        key, window = shard
        sketches: list[Sketch] = []
        for back in range(1, _EARLIER_WINDOWS + 1):
            if window is None or sum(s.count for s in sketches) >= self._stream.anomaly_warmup:
                break
            before = window - back * (self._stream.window_ms or 0)
            if before >= 0 and (held := self.shards.sketch((key, before))) and held.count:
                sketches.append(held)
        return merge_all(sketches) if sketches else None


def _as_record(row: Rows) -> Any:
    if isinstance(row, np.ndarray):
        return row[0].astype(float).tolist()
    return {"indices": row.indices.tolist(), "values": row.data.tolist(), "dim": row.shape[1]}
