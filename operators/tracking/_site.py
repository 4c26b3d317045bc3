"""What all sites share: totals, promises and sampling.

The rule: a site holds back no more than its last report promised, and loosens that promise only in
a new report. The coordinator's bound adds up promises, so no threshold can make it false.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sketchpipe.operators._shared.checks import MAX_COUNT, seed_number
from sketchpipe.operators._shared.numeric import Floats
from sketchpipe.operators.tracking._protocol import Promise, Protocol
from sketchpipe.operators.tracking._report import Records, Report, Threshold

Parts = dict[str, Any]
"""The fields of a report that depend on the protocol."""


class TrackingSite(ABC):
    """Sees a part of the stream. Send the reports that its methods return, in order."""

    _epoch: int
    _heard: float
    _open: bool
    _promise: Promise

    def __init__(self, protocol: Protocol, seed: int | None = None) -> None:
        self._protocol = protocol
        self._random = np.random.default_rng(seed_number(seed))
        self._messages = 0
        self._begin(None)

    @property
    def protocol(self) -> Protocol:
        return self._protocol

    @property
    def messages(self) -> int:
        """The rows, items and totals sent. A total attached to other data is not counted."""
        return self._messages

    def observe(self, threshold: Threshold | None) -> list[Report]:
        """Take the coordinator's threshold, or None if it was reset. Order does not matter."""
        if threshold is not None and self._epoch in (0, threshold.epoch):
            self._epoch, self._heard = threshold.epoch, max(self._heard, threshold.weight)
            return []
        # The coordinator was reset, and has lost all earlier weight. So start as a new site.
        reports = self.flush()
        self._begin(threshold)
        return reports

    def flush(self) -> list[Report]:
        """Report all that is held back. The site can still be used afterwards."""
        if not self._open:
            return []
        self._promise = Promise(level=self._promise.level if self._protocol._sampling else 0.0)
        return self._report(self._release(), flushed=True)

    def _begin(self, threshold: Threshold | None) -> None:
        self._id = int(self._random.integers(1, MAX_COUNT))
        self._epoch, self._heard = threshold or (0, 0.0)
        self._sequence = self._count = 0
        self._total = self._weight = self._before = 0.0
        self._promise = Promise()
        self._open = False

    def _admit(self, count: int, weight: float) -> bool:
        """Count a batch. True if the totals are due, in which case the promise is new."""
        self._count += count
        self._weight += weight
        self._total += weight
        due = not self._open or self._weight > self._promise.slack
        if due:
            self._renew()
        return due

    def _renew(self) -> None:
        self._promise = self._protocol._promise(max(self._heard, self._total))

    def _report(self, parts: Parts, *, due: bool = False, flushed: bool = False) -> list[Report]:
        report = Report(
            protocol=self._protocol,
            site=self._id,
            sequence=self._sequence,
            count=self._count,
            weight=self._weight,
            flushed=flushed,
            _epoch=self._epoch,
            _before=self._before,
            _promise=self._promise,
            **parts,
        )
        self._messages += max(1, len(report._records) + (due or flushed))
        self._sequence += 1
        self._before += report._worth()
        self._count, self._weight, self._open = 0, 0.0, not flushed
        return [report]

    def _draw(self, weights: Floats) -> tuple[Any, Parts]:
        """P3: the positions of the records whose priority reaches the level, and their fields."""
        level, size = self._promise.level, self._protocol.size
        if self._protocol.name == "p3":
            priorities = weights / (1 - self._random.random(len(weights)))
            places = np.flatnonzero((priorities >= level) & (weights > 0))
            if len(places) > size:  # Next to impossible, but a report has a limit.
                places = places[np.argsort(-priorities[places])[:size]]
            return places, {"_weights": weights[places], "_priorities": priorities[places]}
        # Each sampler gives each record the priority w / Exp(1). A sampler's best in this batch is
        # total / Exp(1), and falls on a record in proportion to its weight, so only that is drawn.
        ends = np.cumsum(weights)
        total = float(ends[-1])
        chance = -np.expm1(-total / level) if level else float(total > 0)
        drawn = self._random.binomial(size, chance)
        samplers = self._random.choice(size, drawn, replace=False)
        priorities = total / -np.log1p(-chance * self._random.uniform(1e-16, 1, drawn))
        picks = np.searchsorted(ends, (1 - self._random.random(drawn)) * total)
        places, repeats = np.unique(picks, return_counts=True)
        drawing = {"_priorities": priorities, "_samplers": samplers, "_repeats": repeats}
        return places, {"_weights": weights[places], **drawing}

    def _send_sample(self, records: Records, parts: Parts, due: bool) -> list[Report]:
        if not (due or len(records)):
            return []
        self._renew()
        return self._report({**self._release(), **parts, "_records": records}, due=due)

    @abstractmethod
    def _release(self) -> Parts:
        """Remove and return what the current promise does not let the site hold back."""
