"""Whether a stretch differs from its baseline by more than its key's stretches usually do.

A p-value assumes independent records. Sensors are autocorrelated and traffic has a daily cycle, so
for many keys every p-value is tiny. Each key therefore keeps a history of its own verdicts, and a
stretch must stand out among those too.

A history is an array of points, one for each verdict. For each aspect that the verdict tested, a
point has the effect, the noise (the effect that chance alone would give) and the *surprise*, which
is -log10 of the p-value.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._analysis.verdict import Verdict

_MIN_POINTS = 8
_MAX_POINTS = 64
# The column of each aspect. A stream has either shares or the other three.
_COLUMNS = {"mean": 0, "spread": 1, "shape": 2, "shares": 0}
# This is a stored format. The figures of an aspect that was not tested are NaN.
_POINT = np.dtype([("until_ms", "<i8"), ("figures", "<f2", (3, 3))])
_MAX_EFFECT = 60_000.0  # It must fit a float16.
# A score of 1 takes at least this surprise, which is a p-value of about 0.003.
_MIN_SURPRISE = 2.5
# If nine in ten of a key's surprises are below this, its p-values mean about what they say.
_CALIBRATED = 2.0
# An effect scores 1 when it is this many times the key's usual variation.
_MARGIN = 4.5
# The margin starts at 1 plus this many times _MARGIN, and falls to it over a key's first baseline.
_NEW_KEY_MARGIN = 2.0

Floats = NDArray[np.float64]


def points(history: bytes) -> int:
    return len(history) // _POINT.itemsize


def point(verdict: Verdict, until_ms: int) -> bytes:
    figures = np.full((3, 3), np.nan)
    for name, (p_value, effect, noise) in verdict.aspects.items():
        figures[_COLUMNS[name]] = min(abs(effect), _MAX_EFFECT), noise, _surprise(p_value)
    return np.array((until_ms, figures), _POINT).tobytes()


def extended(history: bytes, more: bytes, baseline_ms: int) -> bytes:
    """Append points. A full history drops an expired point, or else the most crowded one.

    The points thus stay spread over the last baseline, and cover the key's whole cycle.
    """
    history += more
    while points(history) > _MAX_POINTS:
        times = np.frombuffer(history, _POINT)["until_ms"]
        expired = times[-1] - times[1] >= baseline_ms
        place = 0 if expired else 1 + int((times[2:] - times[:-2]).argmin())
        history = history[: place * _POINT.itemsize] + history[(place + 1) * _POINT.itemsize :]
    return history


def scores(verdict: Verdict, history: bytes, watched: float) -> dict[str, float]:
    """A score for each aspect that has enough history. A score of 1 or more is unusual.

    It is the lower of two measures: how small the p-value is, and how far the verdict stands out
    in the history. `watched` is how much of a baseline the key has been watched for, from 0 to 1.
    """
    figures = np.frombuffer(history, _POINT)["figures"].astype(float)
    columns = {name: figures[:, _COLUMNS[name]] for name in verdict.aspects}
    tested = {name: past[~np.isnan(past[:, 0])] for name, past in columns.items()}
    pasts = {name: past for name, past in tested.items() if len(past) >= _MIN_POINTS}
    usual = {name: _median_and_p90(past[:, 2])[1] for name, past in pasts.items()}
    independent = max(usual.values(), default=0.0) <= _CALIBRATED
    found = {}
    for name, past in pasts.items():
        p_value, effect, noise = verdict.aspects[name]
        # A short history may have missed the key's wider swings, or most of its cycle.
        margin = _MARGIN * (1 + _MIN_POINTS / len(past)) * (1 + _NEW_KEY_MARGIN * (1 - watched))
        surprise = _surprise(p_value) / _MIN_SURPRISE
        unusual = _deviation(min(abs(effect), _MAX_EFFECT), noise, past) / margin
        if independent:  # Then a small p-value is enough, even with a small effect.
            unusual = max(unusual, surprise / max(1.0, usual[name]))
        found[name] = max(0.0, min(surprise, unusual))
    return found


def _deviation(effect: float, noise: float, past: Floats) -> float:
    """How far an effect is above the key's median one, in units of their usual variation."""
    effects, noises, _ = past.T
    # The excess is the part of a squared effect that chance does not explain. If records depend on
    # each other, it grows with the noise. So past excesses are scaled up when this stretch is
    # noisier than they were, as it is when it has fewer records.
    excess = (effects**2 - noises**2) * np.maximum(1.0, noise / np.maximum(noises, 1e-7)) ** 2
    median, p90 = _median_and_p90(excess)
    return (effect**2 - noise**2 - median) / max(p90 - median, p90 / 4, noise**2 / 100, 1e-12)


def _median_and_p90(values: Floats) -> tuple[float, float]:
    """The median and the ninth decile. `np.quantile` would take longer than the verdict did."""
    ordered = sorted(values.tolist())
    return ordered[len(ordered) // 2], ordered[round(0.9 * (len(ordered) - 1))]


def _surprise(p_value: float) -> float:
    return -math.log10(max(p_value, 1e-300))
