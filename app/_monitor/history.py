"""Whether a stretch differs from its baseline by more than its key's stretches usually do.

A p-value assumes independent records. Sensors are autocorrelated and traffic has a daily cycle, so
for many keys every p-value is tiny. Each key therefore keeps a history of its own verdicts, and a
stretch must stand out among those too.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._analysis.verdict import Verdict

LEAST_POINTS = 8
_MOST_POINTS = 64
# The column of each aspect. A stream has either shares or the other three.
_COLUMNS = {"mean": 0, "spread": 1, "shape": 2, "shares": 0}
# For each column the effect, the noise and the surprise, which is -log10(p); NaN if not tested.
_POINT = np.dtype([("until_ms", "<i8"), ("figures", "<f2", (3, 3))])
_LARGEST = 60_000.0
_LEAST_SURPRISE = 2.5
# If nine in ten of a key's surprises are below this, its p-values mean about what they say.
_CALIBRATED = 2.0
# How many times the usual variation a stretch must show otherwise.
_MARGIN, _UNSEEN_MARGIN = 4.5, 2.0

Floats = NDArray[np.float64]


def points(history: bytes) -> int:
    return len(history) // _POINT.itemsize


def point(verdict: Verdict, until_ms: int) -> bytes:
    figures = np.full((3, 3), np.nan)
    for name, (p_value, effect, noise) in verdict.aspects.items():
        figures[_COLUMNS[name]] = min(abs(effect), _LARGEST), noise, _surprise(p_value)
    return np.array((until_ms, figures), _POINT).tobytes()


def extended(history: bytes, more: bytes, baseline_ms: int) -> bytes:
    """When it is full, it keeps points spread over the last baseline, so that it holds a cycle."""
    history += more
    while points(history) > _MOST_POINTS:
        times = np.frombuffer(history, _POINT)["until_ms"]
        expired = times[-1] - times[1] >= baseline_ms
        place = 0 if expired else 1 + int((times[2:] - times[:-2]).argmin())
        history = history[: place * _POINT.itemsize] + history[(place + 1) * _POINT.itemsize :]
    return history


def scores(verdict: Verdict, history: bytes, seen: float) -> dict[str, float]:
    """For each aspect that has enough history. From 1 on, it is unusual.

    `seen` is how much of a baseline the key has been watched for, from 0 to 1.
    """
    figures = np.frombuffer(history, _POINT)["figures"].astype(float)
    columns = {name: figures[:, _COLUMNS[name]] for name in verdict.aspects}
    tested = {name: past[~np.isnan(past[:, 0])] for name, past in columns.items()}
    pasts = {name: past for name, past in tested.items() if len(past) >= LEAST_POINTS}
    usual = {name: _middle_and_high(past[:, 2])[1] for name, past in pasts.items()}
    independent = max(usual.values(), default=0.0) <= _CALIBRATED
    found = {}
    for name, past in pasts.items():
        p_value, effect, noise = verdict.aspects[name]
        # A short history may have missed the key's wider swings, or most of its cycle.
        margin = _MARGIN * (1 + LEAST_POINTS / len(past)) * (1 + _UNSEEN_MARGIN * (1 - seen))
        surprise = _surprise(p_value) / _LEAST_SURPRISE
        unusual = _deviation(min(abs(effect), _LARGEST), noise, past) / margin
        if independent:
            unusual = max(unusual, surprise / max(1.0, usual[name]))
        found[name] = max(0.0, min(surprise, unusual))
    return found


def _deviation(effect: float, noise: float, past: Floats) -> float:
    """How far an effect is above the key's median one, in units of their usual variation."""
    effects, noises, _ = past.T
    # What chance does not explain of each squared effect. Where records depend on each other, it
    # grows as the noise does, so a stretch with fewer records than those is allowed more.
    excess = (effects**2 - noises**2) * np.maximum(1.0, noise / np.maximum(noises, 1e-7)) ** 2
    middle, high = _middle_and_high(excess)
    return (effect**2 - noise**2 - middle) / max(high - middle, high / 4, noise**2 / 100, 1e-12)


def _middle_and_high(values: Floats) -> tuple[float, float]:
    """The median and the ninth decile. NumPy's own function would take longer than a verdict."""
    ordered = sorted(values.tolist())
    return ordered[len(ordered) // 2], ordered[round(0.9 * (len(ordered) - 1))]


def _surprise(p_value: float) -> float:
    return -math.log10(max(p_value, 1e-300))
