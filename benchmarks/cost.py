"""What a job cost a process."""

import re
from pathlib import Path
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    """From the assignment of partitions to the end of the job."""

    values: int
    cpu_s: float
    """User and system time of all threads."""
    wall_s: float
    peak_rss: int

    @property
    def rate(self) -> float:
        return self.values / self.cpu_s


def cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system + times.children_user + times.children_system


def peak_rss(process: psutil.Process) -> int:
    """The kernel's high-water mark on Linux. Elsewhere the present size, so ask often."""
    if not psutil.LINUX:
        return process.memory_info().rss
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0  # A process that has just ended has none.
