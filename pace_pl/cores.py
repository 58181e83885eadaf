"""Share the work of compiled kernels among the cores that this process may use.

Numba's own `parallel=True` is avoided: with some threading layers it aborts the process when it is
called from two threads at once, or after a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def thread_count() -> int:
    """Return the number of usable cores, lowered by NUMBA_NUM_THREADS or OMP_NUM_THREADS.

    Numba's own setting is not read, because importing the Braket SDK overwrites it.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return min([cores or 1, *(int(text) for text in asked if text.isdecimal() and int(text))])


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of this process. Threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pace")


def share_out(work: Callable[[int, int], None], jobs: int) -> None:
    """Call `work(first, last)` on ranges that cover the jobs, here and on idle threads."""
    threads = min(thread_count(), jobs)
    pieces = min(jobs, 8 * threads)
    waiting = iter(range(pieces))

    def drain() -> None:
        for piece in waiting:
            work(jobs * piece // pieces, jobs * (piece + 1) // pieces)

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
