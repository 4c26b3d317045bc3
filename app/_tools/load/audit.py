"""Comparing a drained stack's answers with the ledger."""

import time
from collections.abc import Mapping
from typing import Any

from sketchpipe.app._tools.load.ledger import Ledger
from sketchpipe.app._tools.load.plan import Plan
from sketchpipe.app.client import Client
from sketchpipe.schemas.errors import ConflictError, NotFoundError, UnavailableError


class Audit:
    def __init__(self, client: Client, plan: Plan, ledger: Ledger, wait_s: float) -> None:
        self.mismatches: list[str] = []
        self._client, self._plan, self._ledger = client, plan, ledger
        self._wait_s = wait_s
        self._deadline = time.monotonic() + wait_s

    def run(self, snapshot_counts: Mapping[str, int]) -> dict[str, Any]:
        plan, ledger = self._plan, self._ledger
        sent = [key for key in (None, *ledger.sample) if ledger.count(key)]
        sketches = [self._sketch(key) for key in sent]
        groups = list(ledger.groups())
        for prefix, keys, count in groups:
            self._count(prefix, keys, count)
        for key in ledger.sample:
            if (seen := snapshot_counts[plan.key(key)]) != ledger.count(key):
                self.mismatches.append(
                    f"{plan.key(key)}: its snapshots count {seen:,}, sent {ledger.count(key):,}"
                )
        return {"counts": len(groups), "sketches": sketches}

    def _sketch(self, key: int | None) -> dict[str, Any]:
        plan = self._plan
        prefix = plan.prefix if key is None else plan.key(key)
        name = "all keys" if key is None else prefix
        row = {"key": None if key is None else prefix, "sent": self._ledger.count(key)}
        try:
            sketch = self._client.sketch(plan.stream, prefix=prefix, timeout=self._time_left())
        except (NotFoundError, ConflictError) as error:
            self.mismatches.append(f"{name}: {error}")
            return row | {"count": None, "error": None, "error_bound": None, "holds": False}
        error_seen, bound, mismatches = self._ledger.judge(sketch, key)
        self.mismatches += [f"{name}: {text}" for text in mismatches]
        found = {"count": sketch.count, "error": error_seen, "error_bound": bound}
        return {**row, **found, "holds": not mismatches}

    def _count(self, prefix: str, keys: int, count: int) -> None:
        try:
            summary = self._client.summary(
                self._plan.stream, prefix=prefix, top=1, timeout=self._time_left()
            )
        except NotFoundError:
            summary = {"count": 0, "keys": 0}
        except ConflictError as error:
            self.mismatches.append(f"{prefix}*: {error}")
            return
        if (summary["count"], summary["keys"]) != (count, keys):
            self.mismatches.append(
                f"{prefix}*: counted {summary['count']:,} in {summary['keys']:,} keys, "
                f"sent {count:,} to {keys:,}"
            )

    def _time_left(self) -> float:
        if (left_s := self._deadline - time.monotonic()) <= 0:
            raise UnavailableError(f"the checks took more than {self._wait_s:g} s: raise --wait")
        return left_s
