"""Kernels that release the interpreter lock, and the sharing of their work among threads."""

from collections.abc import Callable
from typing import TypeVar

from numba import njit

from pace_pl.cores import thread_count
from pace_pl.simulator.threads import share_out

_WORTH_A_THREAD = 2e-3  # seconds
_ASSUMED_CORES = 2

T = TypeVar("T")

# For functions that only kernels call. They allocate nothing, so they need no reference counts,
# which are atomic and would cost more than a small product.
kernel_helper = njit(error_model="numpy", no_cpython_wrapper=True, _nrt=False)


def threads_for(seconds: float, most: int) -> int:
    """Threads for work of this length, from 1 to `most`."""
    return _worth_starting(seconds, min(thread_count(), most))


def assumed_threads(seconds: float, most: int) -> int:
    """The threads that a time estimate counts on.

    Estimates choose the method and the depth. If they followed the machine's cores, a seed would
    give another run on another machine, or on a Dask worker.
    """
    return _worth_starting(seconds, min(_ASSUMED_CORES, most))


def _worth_starting(seconds: float, most: int) -> int:
    return max(1, int(min(most, seconds / _WORTH_A_THREAD)))


def in_threads(work: Callable[[int], T], threads: int) -> list[T]:
    """`work(0)` … `work(threads - 1)`, in order, so that sums over them are repeatable."""
    results: dict[int, T] = {}
    share_out(lambda first, last: results.update({i: work(i) for i in range(first, last)}), threads)
    return [results[thread] for thread in range(threads)]


def share(count: int, thread: int, threads: int, unit: int = 1) -> range:
    """One thread's part of `range(count)`, cut at multiples of `unit`."""
    units = -(-count // unit)
    first, last = (unit * (units * edge // threads) for edge in (thread, thread + 1))
    return range(first, min(last, count))
