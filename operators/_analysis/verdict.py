"""Whether chance can explain how two sides differ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

LEVEL = 0.01
"""The p-value at or below which the sides count as drifted."""
LEAST_COUNT = 5
"""With fewer rows or items than this on a side, nothing is tested."""


class Aspect(NamedTuple):
    """One way in which the sides may differ."""

    p_value: float
    """Already corrected for the other aspects' tests."""
    effect: float
    """How far it moved. It has no unit, and a real change keeps its size as the counts grow."""
    noise: float
    """About how large chance alone makes `effect` at these counts."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """`aspects` has `mean`, `spread` and `shape` for rows, and `shares` for items.

    Those that cannot be judged are left out: all of them, if a side has too few rows or items.
    """

    aspects: Mapping[str, Aspect]
    scale_change: float | None = None

    @property
    def p_value(self) -> float:
        return min((aspect.p_value for aspect in self.aspects.values()), default=1.0)

    @property
    def drifted(self) -> bool:
        return self.p_value <= LEVEL

    @property
    def moved(self) -> list[str]:
        return [name for name, aspect in self.aspects.items() if aspect.p_value <= LEVEL]


def verdict_of(
    tests: Mapping[str, Aspect],
    shares: Mapping[str, float],
    before: int,
    after: int,
    scale_change: float | None = None,
) -> Verdict:
    """Apply Bonferroni's correction, each test getting its share of the false alarms."""
    # No result is rarer than one of all the ways to deal these counts to the two sides. Past 200
    # a side, that is below 1e-119. It is never 0, so that it has a logarithm.
    least = max(1e-300, 1 / math.comb(before + after, min(before, after, 200)))
    aspects = {
        name: test._replace(p_value=min(1.0, max(test.p_value / shares[name], least)))
        for name, test in tests.items()
    }
    return Verdict(aspects, None if scale_change == math.inf else scale_change)
