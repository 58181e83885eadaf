"""Compile repair on another core, during the first solve after installing.

Numba compiles one kernel at a time in a process, and the simulator's kernels are waiting too.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from threading import Thread

from pace_pl.cores import thread_count
from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.presolve.forced import merge_tied
from pace_pl.islanding.repair.local_search import search_row
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.repair.rule_search import search_row_with_rules
from pace_pl.islanding.violations import feasible


def precompile_repair(working: WorkingGraph) -> Callable[[], None]:
    """Start filling Numba's cache if it is empty, and return a function that waits for it."""
    last = search_row_with_rules if len(merge_tied(working).binding) else search_row
    folder = last.stats.cache_path  # None where nothing can be cached
    is_empty = folder and not any(Path(folder).glob(f"*.{last.__name__}-*.nbi"))
    if not is_empty or last.signatures or thread_count() == 1 or not sys.executable:
        return lambda: None
    # A failure needs no report: the solve then compiles for itself.
    thread = Thread(
        target=lambda: subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps(working),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            capture_output=True,
            check=False,
        ),
        daemon=True,
    )
    thread.start()
    return thread.join


if __name__ == "__main__":
    given = pickle.load(sys.stdin.buffer)  # from the parent process, never from a file
    feasible(given, repair(given, given.group[None], effort=0))
