"""Waiting on a condition instead of sleeping."""

import time


def until(condition, what, timeout=60):
    """Call `condition` until it gives something truthy, and return that."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}; last saw {value!r}")
        time.sleep(0.05)
    return value
