"""A sample put through the worker's own intake."""

import time
from typing import NamedTuple

from sketchpipe.app._engine.tracking import ReportIntake
from sketchpipe.app._intake.intake import Intake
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
    intake, now_ms = Intake(stream, limits, schemas), int(time.time() * 1000)
    if stream.protocol:
        intake = ReportIntake(stream, limits)
    counted = 0
    rejected: list[tuple[Record, str]] = []
    dims: dict[str, int] = {}
    for run in sample:
        found = intake.sort(run, Head(offset=0, topic_id=None, settings={}), now_ms)
        for (key, _), records, payload in sorted(found.pieces, key=lambda p: p.records[0].offset):
            if isinstance(payload, Reports):
                dim = payload.reports[0].dim or 0
            else:
                dim = 0 if isinstance(payload, Items) else payload.shape[1]
            if dims.setdefault(key, dim) == dim:
                counted += len(records)
            else:
                reason = f"wrong dimension: the row has {dim} and key {quoted(key)} has {dims[key]}"
                found.reject(records, reason)
        rejected += found.rejected
    reasons = Reasons(stream)
    reasons.add(rejected)
    return Trial(counted, len(rejected), len(dims), reasons.commonest() if rejected else None)
