"""How many threads the compiled kernels may use."""

import os


def thread_count() -> int:
    """The usable cores, lowered by NUMBA_NUM_THREADS or OMP_NUM_THREADS.

    Numba's own setting is not read, because importing the Braket SDK overwrites it.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return min([cores or 1, *(int(text) for text in asked if text.isdecimal() and int(text))])
