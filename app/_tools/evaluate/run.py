"""Running a plan: feed each sketch, time it, and have it judged."""

import time
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

from threadpoolctl import threadpool_limits

from sketchpipe.app._tools.evaluate.data import Data, RowData
from sketchpipe.app._tools.evaluate.items import ItemJudge
from sketchpipe.app._tools.evaluate.plan import Plan
from sketchpipe.app._tools.evaluate.report import Column, Report
from sketchpipe.app._tools.evaluate.rows import RowJudge
from sketchpipe.operators import RowSketch, Sketch
from sketchpipe.schemas.errors import ConfigError

MAX_SKETCH_VALUES = 2**25

_SIZE = Column("size", "size", "log", ",")
_COSTS = (
    Column("bound", "bound"),
    Column("bytes", "bytes", None, ",.0f"),
    Column("seconds", "seconds", "log"),
)


def evaluate(data: Data, plan: Plan, advance: Callable[[int], None] = lambda _: None) -> Report:
    """`advance` is told how many records have been sketched, over all runs."""
    trials = plan.trials(data.kind)
    judge: RowJudge | ItemJudge
    if isinstance(data, RowData):
        _check_fits(max(sketches[0].size for _, sketches in trials), data.dim)
        judge = RowJudge(data, plan.rank, plan.center)
    else:
        judge = ItemJudge(data, plan.share)
    results, done = [], 0
    # One thread, so that processor time is comparable between sketches and machines.
    with threadpool_limits(1):
        for label, sketches in trials:
            runs = []
            for empty in sketches:
                sketch: Any = empty.copy()  # So that only one full sketch is held at a time.
                seconds = 0.0
                for arguments in data.batches(plan.batch):
                    seconds += _timed(sketch.update, *arguments)
                    advance(done + sketch.count)
                if isinstance(sketch, RowSketch):
                    seconds += _timed(sketch.matrix)  # Some do their work when read.
                done += len(data)
                costs = {"bytes": len(sketch.to_bytes()), "seconds": seconds}
                runs.append(judge.errors(sketch) | costs)
            results.append(_result(label, sketches[0], runs))
    facts = {"data": data.name, "kind": data.kind, "count": len(data), **judge.facts}
    notes = judge.notes
    if any(result["runs"] > 1 for result in results):
        notes.append(f"Randomised sketches show the mean of {plan.runs} runs.")
    return Report(
        f"{data.name}: {judge.description}",
        facts | {"batch": plan.batch, "seed": plan.seed},
        (_SIZE, *judge.columns, *_COSTS),
        results,
        notes,
    )


def _timed(work: Callable[..., object], *arguments: Any) -> float:
    # This thread's time alone: idle BLAS threads spin for a while after the exact answer.
    started = time.thread_time()
    work(*arguments)
    return time.thread_time() - started


def _result(label: str, sketch: Sketch, runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    known = {key: [run[key] for run in runs if run[key] is not None] for key in runs[0]}
    return {
        "label": label,
        "algorithm": sketch.algorithm,
        "size": sketch.size,
        "settings": {k: v for k, v in sketch.settings.items() if k not in ("size", "seed")},
        "guarantee": sketch.guarantee,
        "runs": len(runs),
        **{key: fmean(values) if values else None for key, values in known.items()},
    }


def _check_fits(size: int, dim: int) -> None:
    if size * dim > MAX_SKETCH_VALUES:
        raise ConfigError(
            f"at dimension {dim:,}, --size can be at most {MAX_SKETCH_VALUES // dim}, not {size}"
        )
