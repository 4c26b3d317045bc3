"""Frequent Directions that records Δ, the sum of its steps' δ, to add it back when read."""

import math
from collections.abc import Sequence
from typing import Self

from sketchpipe.operators._directions.fd import FD
from sketchpipe.operators._directions.kernel import Step
from sketchpipe.operators._shared.codec import Fields
from sketchpipe.operators._shared.numeric import TINY, Floats


class Compensated(FD):
    """Stores √Δ, which unlike Δ does not underflow. It excludes the allowance for round-off."""

    _root_delta = 0.0

    def _keep(self, step: Step) -> None:
        super()._keep(step)
        self._root_delta = math.hypot(self._root_delta, step.root_delta)

    def _fold_sketches(self, others: Sequence[Self], between: Floats) -> None:
        self._root_delta = math.hypot(self._root_delta, *(other._root_delta for other in others))
        super()._fold_sketches(others, between)

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), "root_delta": self._root_delta}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        most = 1.01 * min(self._norm, math.sqrt(self._error)) + TINY
        self._root_delta = fields.amount("root_delta", most)
