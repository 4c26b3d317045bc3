"""A sample put through the worker's own reader."""

import time
from typing import NamedTuple

from sketchpipe.app._engine.windows import Windows
from sketchpipe.app._intake.columns import Columns
from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._intake.records import Record, Schema, SchemaId
from sketchpipe.app._intake.rejections import Reasons
from sketchpipe.app._kafka.registry import Registry
from sketchpipe.app._state.state import Head
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.schemas._records import Items, Reports
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits, StreamConfig


class Trial(NamedTuple):
    counted: int
    rejected: int
    keys: int
    reason: str | None
    """The commonest, with the setting that is likely to cure it."""

    @property
    def share(self) -> float:
        """Of the records that are not tombstones, those that count."""
        return self.counted / max(1, self.counted + self.rejected)


class Patient:
    """Schemas for a command, which has nothing else to do: it waits, or raises UnavailableError."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self.ready, self.obstacle = registry.ready, registry.obstacle
        self._answers: dict[SchemaId, Schema | None] = {}

    def find(self, schema_id: SchemaId) -> Schema | None:
        if schema_id not in self._answers:
            self._registry.wait(schema_id)
            self._answers[schema_id] = self._registry.find(schema_id)
        return self._answers[schema_id]


def run_trial(
    stream: StreamConfig, limits: Limits, sample: Sample, schemas: Patient | None
) -> Trial:
    reader, now_ms = Reader(stream, limits, schemas), int(time.time() * 1000)
    windows = Windows(stream, stream.window_ms) if stream.window_ms else None
    head = Head(offset=0, topic_id=None, settings={})
    counted = 0
    rejected: list[tuple[Record, str]] = []
    dims: dict[str, int] = {}
    for run in sample:
        reading = reader.read(run)
        rejected += [(run[position], reason) for position, reason in reading.rejected]
        read = []
        for columns in reading.columns:
            for place, position in enumerate(columns.positions.tolist()):
                times = None if columns.times_ms is None else columns.times_ms[place : place + 1]
                if windows and times is not None and not windows.have_window(times, head, now_ms):
                    rejected.append((run[position], windows.reason(int(times[0]), head)))
                else:
                    read.append((position, columns.keys[columns.key_numbers[place]], _dim(columns)))
        for position, key, dim in sorted(read):
            if dims.setdefault(key, dim) == dim:
                counted += 1
            else:
                reason = f"wrong dimension: the row has {dim} and key {quoted(key)} has {dims[key]}"
                rejected.append((run[position], reason))
    reasons = Reasons(stream)
    reasons.add(rejected)
    return Trial(counted, len(rejected), len(dims), reasons.commonest() if rejected else None)


def _dim(columns: Columns) -> int:
    if isinstance(columns.values, Reports):
        return columns.values.reports[0].dim or 0
    return 0 if isinstance(columns.values, Items) else int(columns.values.shape[1])
