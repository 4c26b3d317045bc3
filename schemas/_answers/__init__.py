"""The parts of queries and answers that the client and the worker share."""

from sketchpipe.schemas._answers.changes import (
    DRIFT_RANK,
    SCORE_RANK,
    describe_drift,
    describe_scores,
    totals,
)
from sketchpipe.schemas._answers.ranges import TimeRange, no_windows, superseded
from sketchpipe.schemas._answers.scores import describe_basis, subspace_of

__all__ = [
    "DRIFT_RANK",
    "SCORE_RANK",
    "TimeRange",
    "describe_basis",
    "describe_drift",
    "describe_scores",
    "no_windows",
    "subspace_of",
    "superseded",
    "totals",
]
