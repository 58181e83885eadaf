"""Turn measured samples into splits that meet every rule, by a local search from each one."""

import math
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pace_pl.cores import thread_count
from pace_pl.errors import InputError
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.presolve.forced import merge_tied
from pace_pl.islanding.repair.local_search import search_row
from pace_pl.islanding.repair.rule_search import new_bounds, search_row_with_rules
from pace_pl.islanding.repair.state import new_search
from pace_pl.islanding.violations import feasible

BATCH = 32
VISITS_PER_NODE = 200
LARGE_GRAPH = 1000  # past this many nodes, a sample's budget grows only as their square root
RULES_BUDGET_FACTOR = 4  # the search under operating rules gets this many times the budget
MENDING_VISITS_PER_NODE = 800  # the budget for meeting those rules, at any effort


def repair(working: WorkingGraph, labels: np.ndarray, *, effort: float = 1.0) -> np.ndarray:
    """Repair each row of `labels`, (shots, N), in which -1 marks an invalid node.

    A row's result depends on that row alone. Island k of the result holds group k, and a feasible
    row never gets worse. A row that could not be repaired is left infeasible: check with
    `violations.feasible`.

    `effort` scales the search for a lower cut that follows the mending. At 0 there is none, and
    a result depends more on its sample. Meeting the operating rules is part of the mending.
    """
    if not 0 <= effort < math.inf:
        raise InputError(f"The repair effort must be a finite number, 0 or more; got {effort}.")
    rows = np.ascontiguousarray(working.canonical(working.checked(labels)))
    if len(working.binding) and (merged := merge_tied(working)) is not working:
        # An anchor's label decides nothing, and must not renumber the islands a second time.
        kept = np.where(merged.group == FREE, rows[:, working.nodes_holding(merged)], merged.group)
        return repair(merged, kept, effort=effort)[:, merged.nodes_holding(working)]
    nodes = min(working.nodes, math.sqrt(LARGE_GRAPH * working.nodes))
    budget = math.ceil(effort * VISITS_PER_NODE * nodes)
    budgets = np.array(
        [
            RULES_BUDGET_FACTOR * budget,
            max(RULES_BUDGET_FACTOR * budget, MENDING_VISITS_PER_NODE * nodes),
        ],
        dtype=np.int64,
    )
    has_rules = len(working.binding) > 0
    already_feasible = feasible(working, rows) if has_rules else None

    balancing = True if _may_fall_short(working) else None

    def repair_batch(first: int) -> None:
        search, bounds = new_search(working), new_bounds(working) if has_rules else None
        for index, row in enumerate(rows[first : first + BATCH], first):
            seed = zlib.crc32(row.astype("<i4"))
            if already_feasible is None:
                search_row(search, row, seed, budget, balancing)
                continue
            # Two starts that ignore the rules: the sample's own shape, and the least cut near it.
            starts = np.array([row, row])
            if not already_feasible[index]:
                search_row(search, starts[0], seed, 0, balancing)
            search_row(search, starts[1], seed, budget, balancing)
            row[:] = starts[0]
            search_row_with_rules(search, bounds, starts, row, seed, budgets)

    batches = range(0, len(rows), BATCH)
    if len(batches) == 1:
        repair_batch(0)
    else:
        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(repair_batch, batches))
    return rows


def _may_fall_short(working: WorkingGraph) -> bool:
    """Return whether an island can hold its anchors and a load, and still be too small."""
    groups = (working.group == island for island in range(working.islands))
    least = (working.sizes[group].sum() + (not working.is_load[group].any()) for group in groups)
    return bool(min(least) < working.min_size)
