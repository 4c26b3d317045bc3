"""How long one query may take, and how much of the worker all of them may have."""

import threading
import time
from collections.abc import Callable

from sketchpipe.schemas.errors import QueryError

# While the worker is behind with its records, queries together get this share of a core.
_SHARE = 0.1
# Unused time is saved up to this much, so that small queries never wait.
_SAVINGS_S = 0.25
_STEP_S = 0.005


class AbandonedError(Exception):
    """Nobody waits for the answer any more."""


class Throttle:
    def __init__(self, behind: Callable[[], bool]) -> None:
        self._behind = behind
        self._lock = threading.Lock()
        self._credit_s, self._credited_at = _SAVINGS_S, time.monotonic()

    def charge(self, seconds: float) -> float:
        """Returns how long to wait for having worked that long."""
        with self._lock:
            now = time.monotonic()
            earned, self._credited_at = _SHARE * (now - self._credited_at), now
            credit_s = self._credit_s + earned - seconds if self._behind() else _SAVINGS_S
            self._credit_s = min(credit_s, _SAVINGS_S)
            return max(0.0, -self._credit_s / _SHARE)


class Allowance:
    """One query's time limit. It runs from the query's arrival, as its caller's timeout does."""

    def __init__(self, seconds: float, throttle: Throttle) -> None:
        self.abandoned = threading.Event()
        self._seconds, self._throttle = seconds, throttle
        self._deadline = time.monotonic() + seconds
        self._check_at = 0.0
        self._worked_s: float | None = None

    def pause(self) -> None:
        """Call it often, from the query's thread."""
        if time.monotonic() < self._check_at:
            return
        wait_s = self.settle()
        if self.abandoned.wait(max(0.0, min(wait_s, self._deadline - time.monotonic()))):
            raise AbandonedError
        if time.monotonic() >= self._deadline:
            raise QueryError(
                f"the query took longer than limits.query_seconds ({self._seconds:g} s): narrow it "
                "with fewer keys, a longer prefix, or `since` and `until`"
            )
        self._check_at = time.monotonic() + _STEP_S

    def settle(self) -> float:
        """Charge the work since the last time, and return the wait that is due for it."""
        before, self._worked_s = self._worked_s, time.thread_time()
        return self._throttle.charge(0.0 if before is None else self._worked_s - before)
