"""One key's baseline, and what each new stretch does to it.

A usual stretch joins the baseline. An unusual one begins a change, and until the change ends its
stretches are kept apart, so that they cannot hide those that follow.
"""

from typing import NamedTuple

from sketchpipe.app._monitor import history
from sketchpipe.app._monitor.state import Baseline, Change, Finding
from sketchpipe.operators import Sketch, loads
from sketchpipe.operators._analysis.drift import judge
from sketchpipe.schemas.alerts import Reason
from sketchpipe.schemas.config import MonitorConfig

# A change goes on at a lower score than it begins at, so that a weak one does not come and go.
_BEGINS, _GOES_ON = 1.0, 0.6
# A change that comes and goes in a key's first baseline, and takes this share of it, is taken as
# part of the key's cycle. Otherwise every night would be an alert.
_CYCLE_SHARE = 1 / 8


class Outcome(NamedTuple):
    finding: Finding
    ended: Reason | None = None
    """Why the change that was under way is over."""


def first_baseline(sketch: Sketch, since_ms: int, settings: MonitorConfig) -> Baseline:
    successor_ms = since_ms + settings.baseline_ms
    return Baseline(first_ms=since_ms, sketch=sketch.to_bytes(), successor_ms=successor_ms)


def advance(
    baseline: Baseline, stretch: Sketch, since_ms: int, until_ms: int, settings: MonitorConfig
) -> Outcome:
    """Judge a stretch, and change `baseline` by it. Raises SketchError if they do not match."""
    before, change, span_ms = loads(baseline.sketch), baseline.change, settings.baseline_ms
    verdict = judge(before, stretch)
    scores = history.scores(verdict, baseline.history)
    bar = _GOES_ON if change else _BEGINS
    moved = [name for name, score in scores.items() if score >= bar]
    finding = Finding(
        until_ms=until_ms,
        count=stretch.count,
        p_value=float(verdict.p_value),
        moved=moved or verdict.moved,
        score=float(max(scores.values(), default=0.0)),
        learning=not scores,
    )
    point = history.point(verdict, until_ms)
    if moved:
        change = baseline.change = change or Change(since_ms=since_ms, strongest=finding)
        change.unusual, change.calm = change.unusual + 1, 0
        change.strongest = max(change.strongest, finding, key=lambda each: each.score)
        change.sketch = _merged(change.sketch, stretch)
        change.history = history.extended(change.history, point, span_ms)
        if change.unusual <= settings.confirm or until_ms - change.since_ms < span_ms:
            return Outcome(finding)
        # The old history says nothing of how the key varies now.
        baseline.sketch, baseline.history, baseline.change = change.sketch, b"", None
        baseline.first_ms = baseline.successor_ms = until_ms
        baseline.successor = b""
        return Outcome(finding, "accepted")
    if change:
        change.calm += 1
        if change.unusual >= settings.confirm and change.calm < settings.confirm:
            return Outcome(finding)
        _end_change(baseline, change, before, since_ms, settings)
    _absorb(baseline, before, stretch, since_ms, until_ms, span_ms)
    baseline.history = history.extended(baseline.history, point, span_ms)
    return Outcome(finding, "recovered" if change else None)


def _end_change(
    baseline: Baseline, change: Change, before: Sketch, end_ms: int, settings: MonitorConfig
) -> None:
    span_ms, baseline.change = settings.baseline_ms, None
    early = change.since_ms < baseline.first_ms + span_ms
    confirmed = change.unusual >= settings.confirm
    is_cycle = confirmed and early and end_ms - change.since_ms >= _CYCLE_SHARE * span_ms
    if is_cycle:
        before.merge(loads(change.sketch))
    # A key that often has one odd stretch should come to be allowed them.
    if is_cycle or not confirmed:
        baseline.history = history.extended(baseline.history, change.history, span_ms)
    else:
        # The successor has missed that time, and needs as much longer to cover a baseline.
        baseline.successor_ms += max(0, end_ms - max(change.since_ms, baseline.successor_ms))


def _absorb(
    baseline: Baseline, before: Sketch, stretch: Sketch, since_ms: int, until_ms: int, span_ms: int
) -> None:
    if since_ms >= baseline.successor_ms:
        baseline.successor = _merged(baseline.successor, stretch)
    if baseline.successor and until_ms - baseline.successor_ms >= span_ms:
        baseline.sketch, baseline.successor = baseline.successor, b""
        baseline.successor_ms = until_ms
    else:
        before.merge(stretch)
        baseline.sketch = before.to_bytes()


def _merged(stored: bytes, stretch: Sketch) -> bytes:
    if not stored:
        return stretch.to_bytes()
    sketch = loads(stored)
    sketch.merge(stretch)
    return sketch.to_bytes()
