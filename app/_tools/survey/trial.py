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
from sketchpipe.app._state.tails import dimension
from sketchpipe.app._tools.survey.examples import example
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.schemas._records import Reports
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Config, Limits, StreamConfig

# A stream that counts less than this share of a sample is taken to have wrong settings.
MIN_SHARE = 0.8
_EXAMPLES = 3


class Trial(NamedTuple):
    counted: int
    rejected: int
    keys: int
    reason: str | None
    """The commonest reason for a rejection, with the setting that is likely to fix it."""
    filtered: int
    doubts: list[str]
    examples: list[str]
    """A few records as they would be counted."""
    columns: list[list[Columns]]
    """What the reader made of each sampled partition."""

    @property
    def share(self) -> float:
        """The share that would count, of the records that are not tombstones or filtered."""
        return self.counted / max(1, self.counted + self.rejected)


class BlockingSchemas:
    """A blocking `Schemas`, for commands: `find` waits, or raises UnavailableError."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self.ready, self.obstacle = registry.ready, registry.obstacle
        self.protobuf_message = registry.protobuf_message
        self._answers: dict[SchemaId, Schema | None] = {}

    def find(self, schema_id: SchemaId) -> Schema | None:
        if schema_id not in self._answers:
            self._registry.wait(schema_id)
            self._answers[schema_id] = self._registry.find(schema_id)
        return self._answers[schema_id]


def with_descriptors(
    stream: StreamConfig, schemas: BlockingSchemas | None
) -> BlockingSchemas | None:
    """A stream with a descriptor set needs no registry, but something must read its file."""
    return schemas or (BlockingSchemas(Registry(Config())) if stream.protobuf_descriptor else None)


def run_trial(
    stream: StreamConfig, limits: Limits, sample: Sample, schemas: BlockingSchemas | None
) -> Trial:
    now_ms = int(time.time() * 1000)
    windows = Windows(stream, stream.window_ms) if stream.window_ms else None
    head = Head(offset=0, topic_id=None, settings={})
    filtered = 0
    counted: list[tuple[Columns, int, int]] = []
    doubts: list[str] = []
    rejected: list[tuple[Record, str]] = []
    dims: dict[str, int] = {}
    readings = [Reader(stream, limits, schemas).read(run) for run in sample]
    for run, reading in zip(sample, readings, strict=True):
        filtered, doubts = filtered + reading.filtered, doubts + reading.doubts
        rejected += [(run[position], reason) for position, reason in reading.rejected]
        read = []
        for columns in reading.columns:
            for place, position in enumerate(columns.positions.tolist()):
                times = None if columns.times_ms is None else columns.times_ms[place : place + 1]
                if windows and times is not None and not windows.have_window(times, head, now_ms):
                    rejected.append((run[position], windows.reason(int(times[0]), head)))
                else:
                    read.append((position, place, columns))
        for position, place, columns in sorted(read, key=lambda entry: entry[0]):
            key, dim = columns.keys[columns.key_numbers[place]], _dim(columns)
            if dims.setdefault(key, dim) == dim:
                counted.append((columns, place, run[position].offset))
            else:
                reason = f"wrong dimension: the row has {dim} and key {quoted(key)} has {dims[key]}"
                rejected.append((run[position], reason))
    reasons = Reasons(stream)
    reasons.add(rejected)
    commonest = reasons.commonest() if rejected else None
    spread = counted[:: -(-len(counted) // _EXAMPLES) or 1]
    examples = [example(stream, *each) for each in spread]
    doubts = list(dict.fromkeys(doubts))
    decoded = [reading.columns for reading in readings]
    return Trial(
        len(counted), len(rejected), len(dims), commonest, filtered, doubts, examples, decoded
    )


def _dim(columns: Columns) -> int:
    if isinstance(columns.values, Reports):
        return columns.values.reports[0].dim or 0
    return dimension(columns.values)
