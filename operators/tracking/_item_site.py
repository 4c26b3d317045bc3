"""A site of weighted items: P1 to P4."""

from typing import Any

import numpy as np

from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.item_input import (
    Tally,
    all_plain_text,
    as_text,
    checked_weights,
    item_list,
    tally,
)
from sketchpipe.operators.tracking._protocol import Protocol
from sketchpipe.operators.tracking._report import Report, as_records
from sketchpipe.operators.tracking._site import Parts, TrackingSite


class ItemSite(TrackingSite):
    """Holds `protocol.size` Misra–Gries counters of weight that it has not sent."""

    def __init__(self, protocol: Protocol, seed: int | None = None) -> None:
        if protocol.kind != "items":
            raise SketchError(f"a site of items cannot run {protocol}")
        super().__init__(protocol, seed)
        self._unsent: dict[str, float] = {}
        self._error = 0.0

    def update(self, items: Any, weights: Any = None) -> list[Report]:
        """Add one item or many, of weight 1 unless given: all of them, or on an error none."""
        items = item_list(items)
        if self._protocol._sampling:
            return self._sample(items, weights)
        batch = tally(items, weights)
        if not batch.records:
            return []
        due = self._admit(batch.records, batch.total)
        unsent, heaviest = self._unsent, 0.0
        for item, weight in zip(batch.items, batch.weights.tolist(), strict=True):
            unsent[item] = total = unsent.get(item, 0.0) + weight
            heaviest = max(heaviest, total)
        self._error += batch.rounding
        if self._protocol.name == "p4":
            return self._send_by_chance(batch, due)
        if self._trim() or self._error:
            heaviest = max(self._unsent.values(), default=0.0)
        if due or (self._protocol.name == "p2" and heaviest + self._error > self._promise.held):
            self._renew()
            return self._report(self._release(), due=due)
        return []

    def _sample(self, items: list[Any], weights: Any) -> list[Report]:
        given = np.ones(len(items)) if weights is None else checked_weights(weights, len(items))
        texts = items if all_plain_text(items) else list(map(as_text, items))
        if not texts:
            return []
        due = self._admit(len(texts), float(given.sum()))
        places, parts = self._draw(given)
        return self._send_sample(as_records([texts[n] for n in places.tolist()]), parts, due)

    def _send_by_chance(self, batch: Tally, due: bool) -> list[Report]:
        # P4 picks random points along an item's weight, `credit` apart on average. The weight up to
        # the last point is sent, and the coordinator adds `credit` as its estimate of the rest.
        credit = self._promise.level
        rests = self._random.exponential(credit, len(batch.weights))
        items, sent = list(batch.items), {}
        for place in np.flatnonzero(rests < batch.weights).tolist():
            sent[items[place]] = self._unsent[items[place]] - rests[place]
            self._unsent[items[place]] = float(rests[place])
        self._trim()
        if not (due or sent or self._error > self._promise.held):
            return []
        self._renew()
        return self._report(self._parts(sent) | {"_credit": credit}, due=due)

    def _trim(self) -> bool:
        size = self._protocol.size
        if len(self._unsent) <= size:
            return False
        weights = np.fromiter(self._unsent.values(), np.float64, len(self._unsent))
        cut = float(np.partition(weights, -size - 1)[-size - 1])
        self._unsent = {item: w - cut for item, w in self._unsent.items() if w > cut}
        self._error += cut
        return True

    def _release(self) -> Parts:
        threshold = self._promise.held if self._protocol.name == "p2" else 0.0
        sent = {item: weight for item, weight in self._unsent.items() if weight > threshold}
        self._unsent = {item: w for item, w in self._unsent.items() if 0 < w <= threshold}
        return self._parts(sent)

    def _parts(self, sent: dict[str, float]) -> Parts:
        weights = np.fromiter(sent.values(), np.float64, len(sent))
        error, self._error = self._error, 0.0
        return {"_records": as_records(sent), "_weights": weights, "_error": error}
