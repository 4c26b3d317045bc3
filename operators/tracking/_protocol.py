"""A protocol's settings, and how it divides ε among the sources of error.

P1 and P2 split ε between what sites hold back and what sketches lose. Sites and coordinator use
sketches of one size, and a loss of δ removes (size + 1)δ for good, so together they lose at most
W / (size + 1).
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from sketchpipe.operators._shared.checks import SketchError, share, shown, whole_number

PROTOCOLS = ("p1", "p2", "p3", "p3-replacement", "p4")
MAX_SITES = 10_000
FAILURE_PROBABILITY = 0.01

_MIN_EPSILON = {"rows": 0.002, "items": 0.001}
# A sample's size times ε². Rows need more, since every direction must be right at once.
_SAMPLE_FACTOR = {"rows": 6.0, "items": 1.5}
# With replacement, on average this many records pass the level for each sampler, so 95% of the
# samplers have a record.
_PASSES = 3


class Promise(NamedTuple):
    """What a site guarantees until its next report."""

    held: float = 0.0
    """The most that it holds back of any one item or direction, apart from chance."""
    slack: float = 0.0
    """The most weight that it has seen and not reported."""
    level: float = 0.0
    """P3: it sends every priority from here up. P4: the mean weight between its messages."""


@dataclass(frozen=True)
class Protocol:
    """What a coordinator and its sites must agree on."""

    kind: Literal["rows", "items"]
    name: str
    epsilon: float
    sites: int

    def __post_init__(self) -> None:
        if self.kind not in ("rows", "items"):
            raise SketchError(f"kind must be rows or items, not {shown(self.kind)}")
        if self.name not in PROTOCOLS:
            raise SketchError(
                f"unknown protocol {shown(self.name)}; choose from {', '.join(PROTOCOLS)}"
            )
        if (self.kind, self.name) == ("rows", "p4"):
            raise SketchError(
                "p4 is for items only: a message makes one item's total exact, and no message "
                "can do that for every direction of a matrix. Use p2 or p3 for rows"
            )
        object.__setattr__(self, "epsilon", share("epsilon", self.epsilon))
        object.__setattr__(self, "sites", whole_number("sites", self.sites, 1, MAX_SITES))
        if self.epsilon < (least := _MIN_EPSILON[self.kind]):
            raise SketchError(f"epsilon must be at least {least} for tracked {self.kind}")

    def __str__(self) -> str:
        return f"{self.name} for {self.kind} with epsilon {self.epsilon:g} and {self.sites} sites"

    @property
    def certain(self) -> bool:
        """Whether the bound never fails."""
        return self.name in ("p1", "p2")

    @property
    def size(self) -> int:
        """The most rows, counters or sampled records that a site or the coordinator keeps."""
        if self.name == "p3":
            return 3 * self._sample + 64  # The expected number stays below 2 · _sample.
        if self.name == "p3-replacement":
            return self._sample
        return math.ceil((2 if self.name == "p1" else 8) / self.epsilon)

    @property
    def _sampling(self) -> bool:
        return self.name.startswith("p3")

    @property
    def _sample(self) -> int:
        return math.ceil(_SAMPLE_FACTOR[self.kind] / self.epsilon**2)

    @property
    def _most_records(self) -> int:
        """The most records in one report. On average, P4 sends at most 8√sites / ε of a batch."""
        return self.size * (2 * math.isqrt(self.sites) + 16 if self.name == "p4" else 1)

    def _promise(self, weight: float) -> Promise:
        """What a site may hold back if the whole stream weighs at least `weight`."""
        part = self.epsilon * weight / self.sites
        if self.name == "p1":
            return Promise(part / 2, part / 2)
        if self.name == "p2":
            return Promise(part * 7 / 8, part * 7 / 8)
        if self.name == "p4":
            slack = part * math.sqrt(self.sites)
            return Promise(part / 8, slack, _power_of_two(slack / 4))
        passes = self._sample if self.name == "p3" else _PASSES
        return Promise(0.0, part, _power_of_two(weight / passes))

    def _announced(self, weight: float) -> float:
        """The weight rounded down in steps of 1 + ε/2, so that a threshold seldom changes."""
        if not weight:
            return 0.0
        step = math.log1p(self.epsilon / 2)
        return min(weight, math.exp(step * math.floor(math.log(weight) / step)))


def _power_of_two(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1]) if value else 0.0
