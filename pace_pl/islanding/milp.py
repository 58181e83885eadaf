"""Prove the least cut of a connected split, with HiGHS."""

import math
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pace_pl.errors import InputError
from pace_pl.islanding.exact.branching import BranchAndCut
from pace_pl.islanding.graph import WorkingGraph


@dataclass(frozen=True, eq=False)
class Certificate:
    """The best split found, and a cut that no split can beat.

    Without a split, `labels` and `cut_mw` are None. `bound_mw` is infinite if none exists.
    """

    labels: np.ndarray | None
    cut_mw: float | None
    bound_mw: float
    status: Literal["optimal", "infeasible", "time_limit"]


def solve_exact(
    working: WorkingGraph, *, time_limit: float = 60.0, start: np.ndarray | None = None
) -> Certificate:
    """Find the least cut and prove it, or stop after `time_limit` seconds with a bound.

    `start` is a labelling to begin from. It need not be feasible.
    """
    if not time_limit > 0:
        raise InputError(f"The time limit must be a positive number of seconds, not {time_limit}.")
    search = BranchAndCut(working, time.monotonic() + time_limit)
    search.offer(np.full((1, working.nodes), -1) if start is None else np.asarray(start)[None])
    finished = search.run()
    if search.labels is None:
        return Certificate(None, None, search.bound, "infeasible" if finished else "time_limit")
    return Certificate(
        search.labels, search.cut, search.bound, "optimal" if finished else "time_limit"
    )
