"""Prove the least cut of a connected split, or that there is none, with HiGHS."""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.milp.branching import BranchAndCut
from pace_pl.islanding.milp.diagnosis import diagnose, diagnose_rules
from pace_pl.islanding.presolve.reduce import reduce_fully
from pace_pl.islanding.problem import Problem, physical_graph
from pace_pl.islanding.violations import feasible


@dataclass(frozen=True, eq=False)
class MilpSolution:
    """Hold the best split found, and a lower bound on the cut of every split.

    Without a split, `labels` and `cut_mw` are None. `bound_mw` is infinite if none exists.
    """

    labels: np.ndarray | None
    cut_mw: float | None
    bound_mw: float
    status: Literal["optimal", "infeasible", "time_limit"]


def solve_exact(
    working: WorkingGraph,
    *,
    time_limit: float = 60.0,
    start: np.ndarray | None = None,
    reduce: bool = True,
) -> MilpSolution:
    """Find the least cut and prove it, or stop after `time_limit` seconds with a bound.

    `start` is a labelling to begin from. It need not be feasible. `reduce=False` skips presolve.
    """
    deadline = _deadline(time_limit)
    starts = working.canonical(working.checked([] if start is None else [start]))
    try:
        core = reduce_fully(working) if reduce else working
    except InfeasibleError:
        return MilpSolution(None, None, math.inf, "infeasible")
    search = BranchAndCut(core, deadline)
    search.offer_repaired(starts[:, working.nodes_holding(core)])
    finished = search.run()
    found = [] if search.labels is None else [search.labels[core.nodes_holding(working)]]
    if core is not working:  # presolve may have removed the starting split
        found += list(starts[feasible(working, starts)])
    if not found:
        return MilpSolution(None, None, search.bound, "infeasible" if finished else "time_limit")
    labels = min(found, key=lambda split: float(working.cut(split)))
    cut = float(working.cut(labels))
    if finished:
        return MilpSolution(labels, cut, cut, "optimal")
    return MilpSolution(labels, cut, min(search.bound, cut), "time_limit")


def explain_infeasible(problem: Problem, *, time_limit: float = 60.0) -> str:
    """Say which groups conflict, or which rule no split can meet, and what to change."""
    physical = physical_graph(problem.grid, problem.groups, problem.min_size)
    deadline = _deadline(time_limit)
    return (
        diagnose(physical, deadline)
        or diagnose_rules(problem.all_rules, partial(problem.under, working=physical), deadline)
        or "A split that meets every rule exists."
    )


def _deadline(time_limit: float) -> float:
    if not time_limit > 0:
        raise InputError(f"The time limit must be a positive number of seconds, not {time_limit}.")
    return time.monotonic() + time_limit
