"""Process-wide settings that suit a worker."""

import asyncio
import ctypes
import gc
import os
import platform
import sys

from threadpoolctl import threadpool_limits

_COLLECT_S = 5
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def tune_allocator() -> None:
    """Call before any thread starts.

    glibc hands each large buffer back to the kernel, and faulting the next one in page by page
    costs more than filling it.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)


def tune_interpreter() -> None:
    """Call once everything is loaded."""
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)

    # Workers scale by process. More BLAS threads would only fight each other for the cores.
    if not any(map(os.environ.get, _THREAD_VARIABLES)):
        threadpool_limits(1)
    # A checkpoint makes many calls, and after each it would wait this long for a busy thread.
    sys.setswitchinterval(0.001)
    # Batches make many short-lived objects and few cycles, so frequent collections find little.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)


async def keep_collecting() -> None:
    """Collect on a timer: a discarded fetch is a large cycle of too few objects to trigger it."""
    while True:
        await asyncio.sleep(_COLLECT_S)
        gc.collect(1)
