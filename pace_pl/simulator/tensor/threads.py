"""Kernels that release the interpreter lock, and the sharing of their work among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from numba import config, njit

_WORTH_A_THREAD = 2e-3  # seconds

T = TypeVar("T")

# For functions that only kernels call. They allocate nothing, so they need no reference counts,
# which are atomic and would cost more than a small product.
kernel_helper = njit(error_model="numpy", no_cpython_wrapper=True, _nrt=False)


def thread_count(seconds: float, most: int) -> int:
    """Threads for work of this length, from 1 to `most`, within NUMBA_NUM_THREADS."""
    return max(1, int(min(config.NUMBA_NUM_THREADS, most, seconds / _WORTH_A_THREAD)))


def in_threads(work: Callable[[int], T], threads: int) -> list[T]:
    """`work(0)` … `work(threads - 1)`. No pool outlives the call, so forking stays safe."""
    if threads == 1:
        return [work(0)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work, thread) for thread in range(1, threads)]
        return [work(0), *(other.result() for other in others)]


def share(count: int, thread: int, threads: int, unit: int = 1) -> range:
    """One thread's part of `range(count)`, cut at multiples of `unit`."""
    units = -(-count // unit)
    first, last = (unit * (units * edge // threads) for edge in (thread, thread + 1))
    return range(first, min(last, count))
