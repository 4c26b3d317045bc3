"""Which of the records that could be read may be counted: by their time and their dimension."""

from collections.abc import Mapping

import numpy as np

from sketchpipe.app._engine.coarsening import Coarsening
from sketchpipe.app._engine.grouping import Groups
from sketchpipe.app._engine.windows import Windows
from sketchpipe.app._intake.columns import Integers, Reading
from sketchpipe.app._state.state import Head, ShardId
from sketchpipe.operators import algorithms
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import StreamConfig


class Admission:
    """One run of records. Each method moves some of them from `run` to `rejected`."""

    def __init__(
        self,
        stream: StreamConfig,
        reading: Reading,
        head: Head,
        now_ms: int,
        coarsening: Coarsening,
    ) -> None:
        """Changes nothing, so a run may be read again in smaller parts."""
        self.run: list[Groups] = []
        self.rejected = list(reading.rejected)
        """Each rejected record's position in the run, with the reason."""
        self.records = len(self.rejected) + sum(len(c.positions) for c in reading.columns)
        """How many records were read or rejected. Tombstones and filtered ones are left out."""
        self._windows = Windows(stream, stream.window_ms) if stream.window_ms else None
        self._head, self._now_ms = head, now_ms
        for columns in reading.columns:
            records = np.arange(len(columns.positions))
            if self._windows and columns.times_ms is not None:
                placed = self._windows.have_window(columns.times_ms, head, now_ms)
                self._reject_times(columns.positions[~placed], columns.times_ms[~placed])
                records = records[placed]
            if len(records):
                starts = coarsening.windows(columns, records, head) if self._windows else None
                self.run.append(Groups.of(columns, records, starts))

    def first_dims(self) -> dict[ShardId, int]:
        """The dimension of each shard's earliest record, with the earliest of those last."""
        if len(self.run) == 1:
            return dict.fromkeys(self.run[0].shards, self.run[0].dim)
        firsts = sorted(
            (position, shard, groups.dim)
            for groups in self.run
            for position, shard in zip(
                groups.positions[groups.starts].tolist(), groups.shards, strict=True
            )
        )
        dims: dict[ShardId, int] = {}
        for _, shard, dim in firsts:
            dims.setdefault(shard, dim)
        return dict(reversed(dims.items()))

    def limit_dim(self, max_dim: int, stream: StreamConfig) -> None:
        for groups in self.run:
            if groups.dim > max_dim:
                reason = (
                    f"a sketch of dimension {groups.dim} would not fit the snapshot topic, which "
                    f"allows {max_dim}: raise its max.message.bytes and limits.snapshot_bytes"
                )
                reason = too_wide(stream, groups.dim) or reason
                self.rejected += [(position, reason) for position in groups.positions.tolist()]
        self.run = [groups for groups in self.run if groups.dim <= max_dim]

    def refuse_shards(self, reasons: Mapping[ShardId, str]) -> None:
        if reasons:
            self._keep([self._without(groups, reasons) for groups in self.run])

    def match_dims(self, dims: Mapping[ShardId, int]) -> None:
        self._keep([self._without(groups, _mismatches(groups, dims)) for groups in self.run])

    def pass_time(self) -> None:
        """Advance the stream time by the records that are left. Call it last."""
        if self._windows and self.run:
            marks = self._windows.pass_time(self.run, self._head, self._now_ms)
            for groups, late in zip(self.run, marks, strict=True):
                if late.any():
                    self._reject_times(groups.positions[late], groups.times_ms[late])
            self._keep(list(map(Groups.without, self.run, marks)))

    def _without(self, groups: Groups, reasons: Mapping[ShardId, str]) -> Groups:
        if not reasons or reasons.keys().isdisjoint(groups.shards):
            return groups
        whys = np.repeat(np.array(list(map(reasons.get, groups.shards)), object), groups.sizes)
        refused = whys.astype(bool)
        self.rejected += zip(groups.positions[refused].tolist(), whys[refused], strict=True)
        return groups.without(refused)

    def _keep(self, run: list[Groups]) -> None:
        self.run = [groups for groups in run if groups.shards]

    def _reject_times(self, positions: Integers, times_ms: Integers) -> None:
        assert self._windows is not None
        for position, at in zip(positions.tolist(), times_ms.tolist(), strict=True):
            self.rejected.append((position, self._windows.reason(at, self._head)))


def too_wide(stream: StreamConfig, dim: int) -> str | None:
    """Why the stream's algorithm itself refuses such rows, if it does."""
    most = getattr(algorithms()[stream.algorithm], "max_dim", dim)
    if dim <= most:
        return None
    return f"{stream.algorithm} takes at most {most:,} columns, not {dim:,}: choose lean-fd"


def _mismatches(groups: Groups, dims: Mapping[ShardId, int]) -> dict[ShardId, str]:
    dim = groups.dim
    return {
        shard: f"wrong dimension: the row has {dim} and key {quoted(shard[0])} has {dims[shard]}"
        for shard in groups.shards
        if dims[shard] != dim
    }
