"""One key's baseline, and what each new stretch does to it.

A stretch with a low score is added to the baseline. One with a high score begins a *change*. Until
the change ends, its stretches are kept out of the baseline, which would otherwise move towards
them and make the next ones look usual.

Old records cannot be taken out of a sketch. So a second sketch, the *successor*, is built beside
the baseline, and replaces it once it covers the `baseline` setting.
"""

from typing import Any, NamedTuple

import numpy as np

from sketchpipe.app._monitor import history
from sketchpipe.app._monitor.state import Baseline, Change, Finding
from sketchpipe.operators import Sketch, loads, merge_all
from sketchpipe.operators._analysis.drift import judge
from sketchpipe.operators._analysis.verdict import Verdict
from sketchpipe.schemas.config import MonitorConfig

# A change raises an alert only if one of its stretches reaches this score.
ALERT_SCORE = 1.0
# From this score on, a stretch is part of a change. The gap between the two scores keeps a weak
# change from firing and resolving in turn.
_CHANGE_SCORE = 0.6
_ROUND_OFF = 1e-9
# A change that begins in a key's first baseline, lasts this share of it and then ends, is taken as
# part of the key's cycle. Otherwise every night would be an alert.
_CYCLE_SHARE = 1 / 8


class Outcome(NamedTuple):
    finding: Finding
    accepted: bool = False
    """Whether a change has lasted so long that it became the baseline."""


def first_baseline(sketch: Sketch, since_ms: int, settings: MonitorConfig) -> Baseline:
    successor_ms = since_ms + settings.baseline_ms
    return Baseline(first_ms=since_ms, sketch=sketch.to_bytes(), successor_ms=successor_ms)


def is_confirmed(change: Change, settings: MonitorConfig) -> bool:
    return change.unusual >= settings.confirm and change.strongest.score >= ALERT_SCORE


def advance(
    baseline: Baseline, stretch: Sketch, since_ms: int, until_ms: int, settings: MonitorConfig
) -> Outcome:
    """Judge a stretch, and update `baseline` in place. Raises SketchError if they cannot merge."""
    before, change, span_ms = loads(baseline.sketch), baseline.change, settings.baseline_ms
    verdict = _verdict(before, stretch)
    watched_ms = (change.since_ms if change else since_ms) - baseline.first_ms
    scores = history.scores(verdict, baseline.history, min(1.0, watched_ms / span_ms))
    moved = [name for name, score in scores.items() if score >= _CHANGE_SCORE]
    finding = Finding(
        until_ms=until_ms,
        count=stretch.count,
        p_value=float(verdict.p_value),
        moved=moved or verdict.moved,
        score=float(max(scores.values(), default=0.0)),
        learning=not scores,
    )
    point = history.point(verdict, until_ms)
    # A change that goes on without an alert is slow drift. The baseline must follow that, so from
    # then on it takes a higher score to stay out of it.
    stays_weak = change and change.unusual > settings.confirm and not is_confirmed(change, settings)
    if finding.score >= (ALERT_SCORE if stays_weak else _CHANGE_SCORE):
        change = baseline.change = change or Change(since_ms=since_ms, strongest=finding)
        has_fired = is_confirmed(change, settings)
        change.unusual, change.calm = change.unusual + 1, 0
        change.strongest = max(change.strongest, finding, key=lambda each: each.score)
        change.sketch = _merged(change.sketch, stretch)
        change.history = history.extended(change.history, point, span_ms)
        if not has_fired or until_ms - change.since_ms < span_ms:
            return Outcome(finding)
        # The change becomes the baseline. The old history says nothing of how the key varies now.
        baseline.sketch, baseline.history, baseline.change = change.sketch, b"", None
        baseline.first_ms = baseline.successor_ms = until_ms
        baseline.successor = b""
        return Outcome(finding, accepted=True)
    if change:
        change.calm += 1
        if is_confirmed(change, settings) and change.calm < settings.confirm:
            return Outcome(finding)
        if _end_change(baseline, change, since_ms, settings):
            stretch = merge_all([loads(change.sketch), stretch])
    _add_to_baseline(baseline, before, stretch, since_ms, until_ms, span_ms)
    baseline.history = history.extended(baseline.history, point, span_ms)
    return Outcome(finding)


def _verdict(before: Sketch, after: Sketch) -> Verdict:
    """The usual verdict, except that with `standardize` the mean's effect is the largest column's.

    Measured over all columns, one sensor's fault would be lost in the others' daily cycle.
    """
    verdict = judge(before, after)
    if "mean" not in verdict.aspects or not before.settings.get("standardize"):
        return verdict
    sides: list[Any] = [before, after]
    units = np.max([side.deviations + _ROUND_OFF * np.abs(side.mean) for side in sides], axis=0)
    shifts = np.abs(sides[1].mean - sides[0].mean) / np.where(units > 0, units, np.inf)
    mean = verdict.aspects["mean"]._replace(effect=float(shifts.max()))
    return Verdict({**verdict.aspects, "mean": mean})


def _end_change(baseline: Baseline, change: Change, end_ms: int, settings: MonitorConfig) -> bool:
    """Returns whether its records are to be added to the baseline: it was a cycle, or was weak."""
    span_ms, baseline.change = settings.baseline_ms, None
    early = change.since_ms < baseline.first_ms + span_ms
    confirmed = is_confirmed(change, settings)
    is_cycle = confirmed and early and end_ms - change.since_ms >= _CYCLE_SHARE * span_ms
    if is_cycle or not confirmed:
        # With these verdicts in its history, a key that often does this will score lower.
        baseline.history = history.extended(baseline.history, change.history, span_ms)
    else:
        # The successor got no records during the change, so it needs that much more time.
        baseline.successor_ms += max(0, end_ms - max(change.since_ms, baseline.successor_ms))
    return is_cycle or change.strongest.score < ALERT_SCORE


def _add_to_baseline(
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
