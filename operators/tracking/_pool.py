"""P3's sample at the coordinator, and what it proves.

A record stands for a unit vector u (an item for a basis vector), and C is the weighted mean of uuᵀ.
The sample estimates C, and the reported total weight scales it. Each draw adds a multiple of
uuᵀ − C, which has norm at most 1 and variance C − C² ≤ 1/4, so Bernstein's inequality applies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import Floats
from sketchpipe.operators.tracking._protocol import FAILURE_PROBABILITY, Protocol
from sketchpipe.operators.tracking._report import (
    MAX_WEIGHT,
    Records,
    Report,
    dump_records,
    load_records,
)


class Pool(NamedTuple):
    """Every record whose priority reaches `level`; with replacement, each sampler's best one."""

    records: Records
    weights: Floats
    priorities: Floats
    samplers: Floats
    level: float

    @classmethod
    def of(cls, report: Report) -> "Pool":
        records, weights = report._records, report._weights
        if report.protocol.name == "p3-replacement":
            records, weights = (np.repeat(a, report._repeats, axis=0) for a in (records, weights))
        samplers = report._samplers.astype(np.float64)
        return cls(records, weights, report._priorities, samplers, report._promise.level)

    @classmethod
    def join(cls, pools: Sequence["Pool"], protocol: Protocol, total_weight: float) -> "Pool":
        level = max(protocol._promise(total_weight).level, *(pool.level for pool in pools))
        records, weights, priorities, samplers = (
            np.concatenate([pool[n] for pool in pools]) for n in range(4)
        )
        kept = np.flatnonzero(priorities >= level)
        if protocol.name == "p3":
            if len(kept) > protocol.size:
                kept = kept[np.argsort(-priorities[kept])[: protocol.size]]
                level = min(MAX_WEIGHT, float(priorities[kept[-1]]))
            return cls(records[kept], weights[kept], priorities[kept], samplers, level)
        numbers, best = samplers.astype(np.intp), np.zeros(protocol.size)
        np.maximum.at(best, numbers[kept], priorities[kept])
        winners = np.full(protocol.size, -1)
        kept = kept[priorities[kept] == best[numbers[kept]]]
        winners[numbers[kept]] = kept
        kept = winners[winners >= 0]
        return cls(records[kept], weights[kept], priorities[kept], samplers[kept], level)

    def shares(self, count: int) -> Floats:
        """The part of the total weight that each record stands for."""
        if len(self.samplers):
            stands_for = np.ones(len(self.weights))
        elif len(self.weights) == count:
            stands_for = self.weights
        else:
            stands_for = np.maximum(self.weights, self.level)
        return stands_for / (stands_for.sum() or 1.0)

    def share_error(self, count: int, dim: int, least: float, most: float) -> float:
        """A bound on the error of C, if the true total weight lies from `least` to `most`."""
        if not (len(self.weights) and least):
            return 1.0
        if len(self.weights) == count and not len(self.samplers):
            return 0.0
        # The level follows the reported weight, so the bound must hold at each that it may have.
        levels = 2 + math.log2(most) - math.log2(least)
        log = math.log(2 * dim * levels / FAILURE_PROBABILITY)
        if len(self.samplers):
            step, mass, drawn = 1.0, float(len(self.weights)), float(len(self.weights))
        else:
            step, mass, drawn = self.level, most, float(np.maximum(self.weights, self.level).sum())
        linear = step / drawn * log / 3
        return min(1.0, linear + math.sqrt(linear**2 + step / drawn * mass / drawn * log / 2))

    def dump(self) -> dict[str, object]:
        arrays = {name: getattr(self, name) for name in ("weights", "priorities", "samplers")}
        packed = {name: pack_floats(values) for name, values in arrays.items()}
        return {**dump_records(self.records), **packed, "level": self.level}

    @classmethod
    def load(cls, fields: Fields, protocol: Protocol, dim: int) -> "Pool":
        records = load_records(fields, dim, protocol.size)
        samplers = len(records) if protocol.name == "p3-replacement" else 0
        pool = cls(
            records,
            fields.floats("weights", len(records), 0.0, MAX_WEIGHT),
            fields.floats("priorities", len(records), 0.0, np.inf),
            fields.floats("samplers", samplers, 0.0, protocol.size - 1),
            fields.amount("level", 1e300),
        )
        if not pool.weights.all():
            raise damaged("a sampled record has no weight")
        return pool
