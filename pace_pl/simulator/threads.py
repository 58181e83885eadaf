"""A pool for kernels that release the GIL.

Numba's own `parallel=True` is avoided: depending on the threading layer that it finds, it aborts
the process when called from two threads at once, or after a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from pace_pl.cores import thread_count


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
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
