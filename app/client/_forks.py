"""Letting go of a parent's connections in a forked child.

librdkafka's threads do not survive a fork. Its clients can then be neither used nor destroyed,
because destroying one waits for those threads. Their queued records are the parent's to send.
"""

import ctypes
import os
import weakref
from typing import Protocol


class Connected(Protocol):
    def _after_fork(self) -> None:
        """Called in the child, before any other code runs there."""


_watched: weakref.WeakSet[Connected] = weakref.WeakSet()


def watch(connected: Connected) -> None:
    _watched.add(connected)


def abandon(inherited: object) -> None:
    """Keep it from being destroyed, even when the interpreter exits."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def _in_child() -> None:
    for connected in list(_watched):
        connected._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
