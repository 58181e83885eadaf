"""Share the work of the tensor kernels among threads."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from pace_pl.cores import share_out, thread_count
from pace_pl.simulator.method import REFERENCE_CORES, SimulationCost
from pace_pl.simulator.tensor.lanes import workspace

_WORTH_A_THREAD = 2e-3  # seconds
_MOST_PORTIONS = 64

# For functions that only kernels call. They allocate nothing, so they need no reference counts,
# which are atomic and would cost more than a small product.
kernel_helper = njit(error_model="numpy", no_cpython_wrapper=True, _nrt=False)


class Sharing(NamedTuple):
    """Cut work into portions. They do not depend on the threads, so neither does any sum."""

    portions: int
    most_threads: int

    @classmethod
    def of(cls, seconds: float, jobs: int, workspaces: int = _MOST_PORTIONS) -> "Sharing":
        """Share `seconds` of one thread's work, where memory holds this many workspaces."""
        worth = max(1, int(min(seconds / _WORTH_A_THREAD, _MOST_PORTIONS)))
        portions = max(1, min(1 << (worth.bit_length() - 1), jobs))  # powers of two share evenly
        return cls(portions, max(1, min(portions, workspaces)))

    @property
    def threads(self) -> int:
        return min(self.most_threads, thread_count())

    def cost(self, serial: float, shared: float, memory: int) -> SimulationCost:
        """Return the cost, from one thread's `serial` seconds and its `shared` seconds."""
        spread = shared / min(self.most_threads, REFERENCE_CORES)
        return SimulationCost(serial + spread, memory, shared, self.most_threads)

    def total(self, work: Callable[[int, np.ndarray], np.ndarray], slots: int = 0) -> np.ndarray:
        """Return the sum of `work(portion, workspace)`, in order. Each thread has a workspace."""
        waiting, lock = iter(range(self.portions)), threading.Lock()
        early: dict[int, np.ndarray] = {}
        total, added = 0, 0

        def drain(first: int, last: int) -> None:
            nonlocal total, added
            space = workspace(slots)
            for portion in waiting:
                early[portion] = work(portion, space)
                with lock:
                    while added in early:
                        total += early.pop(added)
                        added += 1

        share_out(drain, self.threads)
        return np.asarray(total)


def share(count: int, portion: int, portions: int, unit: int = 1) -> range:
    """Return one portion of `range(count)`, cut at multiples of `unit`."""
    units = -(-count // unit)
    first, last = (unit * (units * edge // portions) for edge in (portion, portion + 1))
    return range(first, min(last, count))
