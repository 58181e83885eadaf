"""The islanding problem as a linear programme in HiGHS, to which connectivity rows are added.

Column `i·K + k` is x[i, k], which is 1 when node i is in island k. For each edge (i, j) between
free nodes and each island, z[e, k] ≥ x[i, k] - x[j, k] costs the edge's weight. Exactly one z of a
cut edge is forced to 1.
"""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pace_pl.errors import PaceError
from pace_pl.islanding.graph import FREE, WorkingGraph

Status = highspy.HighsModelStatus
STEEPEST_EDGE = 2
IDLE_SOLVES = 30  # a separator that has been slack for this long is dropped
TINY = 1e-7  # a smaller share of a row's largest amount is left out


class OutOfTime(Exception):
    """The deadline passed."""


def check_clock(deadline: float) -> float:
    """Return the seconds that remain, or raise OutOfTime."""
    remaining = deadline - time.monotonic()
    if remaining <= 0:
        raise OutOfTime
    return remaining


class SeparatorRow(NamedTuple):
    """Require the island to hold one of `nodes`: always, or only if it holds `behind`."""

    island: int
    nodes: tuple[int, ...]
    behind: int | None = None


class Relaxation:
    """Hold one HiGHS model, and solve it repeatedly from its last basis."""

    def __init__(self, working: WorkingGraph, deadline: float) -> None:
        self.deadline = deadline
        self.shape = working.nodes, working.islands
        self.highs = _build(working)
        self.base_rows = self.highs.getNumRow()
        self.allowed = np.ones(self.shape, dtype=bool)
        self.idle = np.zeros(0, dtype=np.int64)

    def restrict(self, allowed: np.ndarray) -> None:
        """Let node i join only the islands marked in `allowed[i]`."""
        changed = np.flatnonzero(allowed != self.allowed)
        upper = allowed.ravel()[changed].astype(np.float64)
        self.highs.changeColsBounds(len(changed), changed, np.zeros(len(changed)), upper)
        self.allowed = allowed

    def solve(self, cutoff: float) -> float:
        """Return the relaxation's least cut, or infinity if it has none below `cutoff`."""
        self.highs.setOptionValue("objective_bound", cutoff)
        for _ in range(2):
            remaining = check_clock(self.deadline)
            # HiGHS's clock runs on from one solve to the next.
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + remaining)
            self.highs.run()
            status = self.highs.getModelStatus()
            if status == Status.kOptimal:
                return float(self.highs.getObjectiveValue())
            if status in (Status.kInfeasible, Status.kObjectiveBound):
                return math.inf
            if status == Status.kTimeLimit:
                raise OutOfTime
            self.highs.clearSolver()  # numerical trouble: try once more without the old basis
        raise PaceError(
            f"HiGHS gave up ({self.highs.modelStatusToString(status)}). Check the grid for "
            "flows of extreme size, or solve without the certificate."
        )

    def solution(self) -> np.ndarray:
        """Return x from the last solve, as (N, K)."""
        solution = self.highs.getSolution()
        if len(self.idle):
            self.idle = np.where(solution.row_dual[self.base_rows :], 0, self.idle + 1)
        return np.reshape(solution.col_value[: math.prod(self.shape)], self.shape)

    def add(self, separators: Iterable[SeparatorRow]) -> int:
        """Add rows, and return how many."""
        before = self.highs.getNumRow()
        for island, nodes, behind in separators:
            members, values = list(nodes), [1.0] * len(nodes)
            if behind is not None:
                members.append(behind)
                values.append(-1.0)
            columns = np.array(members, dtype=np.int32) * self.shape[1] + island
            self.highs.addRow(float(behind is None), np.inf, len(members), columns, values)
        added = self.highs.getNumRow() - before
        self.idle = np.append(self.idle, np.zeros(added, dtype=np.int64))
        return int(added)

    def exclude(self, labels: np.ndarray) -> None:
        """Add a row that only this labelling breaks. Like a separator, it is dropped once idle."""
        _add_rows(self.highs, -np.eye(self.shape[1])[labels].reshape(1, -1), 1 - len(labels))
        self.idle = np.append(self.idle, 0)

    def drop_idle_rows(self) -> None:
        stale = self.idle > IDLE_SOLVES
        if stale.sum() > 50:
            rows = np.flatnonzero(stale) + self.base_rows
            self.highs.deleteRows(len(rows), rows)
            self.idle = self.idle[~stale]


def _build(working: WorkingGraph) -> highspy.Highs:
    count, fixed = working.islands, working.group != FREE
    inner = ~fixed[working.edges].any(axis=1)
    edges = int(inner.sum())
    cost = np.concatenate(
        [_anchor_costs(working).ravel(), np.repeat(working.weights[inner], count)]
    )
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("simplex_dual_edge_weight_strategy", STEEPEST_EDGE)
    highs.addVars(len(cost), np.zeros(len(cost)), np.ones(len(cost)))
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)

    each = sparse.eye_array(count)
    ends = (np.repeat(np.arange(edges), 2), working.edges[inner].ravel())
    slope = sparse.coo_array((np.tile([-1.0, 1.0], edges), ends), shape=(edges, working.nodes))
    _add_rows(highs, sparse.kron(sparse.eye_array(working.nodes), np.ones((1, count))), 1, 1)
    _add_rows(highs, sparse.hstack([sparse.kron(slope, each), sparse.eye_array(edges * count)]), 0)
    for amount, least in ((working.sizes, working.min_size), (working.is_load, 1)):
        lacking = least - np.bincount(working.group[fixed], amount[fixed])
        for island in np.flatnonzero(lacking > 0):
            # No node counts for more than is lacking, which tightens the relaxation.
            share = np.minimum(amount * ~fixed, lacking[island])
            _add_rows(highs, sparse.kron(share[None], np.eye(count)[[island]]), lacking[island])
    rows = working.binding
    for amounts, least, most, spare in zip(
        rows.amounts, rows.least, rows.most, rows.tolerance, strict=True
    ):
        unit = np.abs(amounts[~fixed]).max(initial=0) or np.abs(amounts).max() or 1.0
        # HiGHS would drop tiny entries silently. Widening the bounds by them loses no split.
        kept = np.where(fixed | (np.abs(amounts) < TINY * unit), 0.0, amounts)
        spare += np.abs(amounts - kept)[~fixed].sum()
        for k, held in enumerate(np.bincount(working.group[fixed], amounts[fixed])):
            bounds = (least - held - spare) / unit, (most - held + spare) / unit
            row = sparse.kron(kept[None] / unit, np.eye(count)[[k]])
            _add_rows(highs, row, *np.clip(bounds, -working.nodes - 1, working.nodes + 1))
    return highs


def _anchor_costs(working: WorkingGraph) -> np.ndarray:
    """Return the cost of each x from edges to anchors.

    Such an edge needs no z, since it is cut whenever its other end is in another island.
    """
    costs = np.zeros((working.nodes, working.islands))
    for (i, j), weight in zip(working.edges.tolist(), working.weights.tolist(), strict=True):
        anchor, other = (i, j) if working.group[i] != FREE else (j, i)
        if working.group[anchor] != FREE:
            costs[other] += weight * (np.arange(working.islands) != working.group[anchor])
    return costs


def _add_rows(
    highs: highspy.Highs, matrix: sparse.sparray | np.ndarray, lower: float, upper: float = np.inf
) -> None:
    rows = sparse.csr_array(matrix, dtype=np.float64)
    rows.eliminate_zeros()
    limits = np.full(rows.shape[0], float(lower)), np.full(rows.shape[0], float(upper))
    highs.addRows(rows.shape[0], *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
