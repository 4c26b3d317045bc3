"""Bookkeeping for a run's timings. The clock is passed in."""

import math
from collections import Counter, deque

_STEP = 1.01
_SHORTEST_S = 1e-6
_WINDOW_S = 5.0


class Timings:
    """Percentiles, at most 1% too high, in memory that does not grow with the samples."""

    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self._longest_s = 0.0

    def add(self, seconds: float) -> None:
        self._buckets[math.ceil(math.log(max(seconds, _SHORTEST_S), _STEP))] += 1
        self._longest_s = max(self._longest_s, seconds)

    def summary(self) -> dict[str, float | None]:
        shares = {"p50": 0.5, "p99": 0.99, "max": 1.0}
        return {"samples": self._buckets.total()} | {n: self._at(s) for n, s in shares.items()}

    def _at(self, share: float) -> float | None:
        left = share * self._buckets.total()
        for bucket in sorted(self._buckets):
            left -= self._buckets[bucket]
            if left <= 0:
                return min(_STEP**bucket, self._longest_s)
        return None


class Allowance:
    """The most records that a run with no `--rate` may have sent so far.

    Kafka takes records faster than workers count them, so with no limit a run would fill its disk
    and never finish. The run may be ahead by what the workers have been seen to count in five
    seconds, or in three checkpoints if that is more. So they always have work.
    """

    def __init__(self, least_lead: int) -> None:
        self._lead = least_lead
        self._seen: deque[tuple[float, int]] = deque([(-math.inf, 0)])
        self.records = least_lead

    def observe(self, now_s: float, counted: int) -> None:
        step = counted - self._seen[-1][1]
        self._seen.append((now_s, counted))
        while self._seen[0][0] < now_s - _WINDOW_S:
            self._seen.popleft()
        self._lead = max(self._lead, 3 * step, counted - self._seen[0][1])
        self.records = counted + self._lead
