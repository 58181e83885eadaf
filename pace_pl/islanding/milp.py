"""Prove the least cut with HiGHS, adding connectivity inequalities as solutions break them."""

import math
import time
from dataclasses import dataclass
from typing import Any, Literal

import highspy
import numpy as np

from pace_pl.errors import InputError, PaceError
from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.exact.model import Separator, add_separators, columns_of, linear_model
from pace_pl.islanding.repair import repair
from pace_pl.islanding.exact.connectivity import broken_separators
from pace_pl.islanding.violations import feasible

GAP_MW = 1e-6
RELATIVE_GAP = 1e-9
Status = highspy.HighsModelStatus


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
    proof = _Proof(working, time.monotonic() + time_limit)
    proof.offer(np.full(working.nodes, -1) if start is None else np.asarray(start))
    proof.tighten_relaxation()
    while proof.is_open():
        proof.branch()
    return proof.certificate()


class _Proof:
    """The model, the best split and the bound, as they close in on each other."""

    def __init__(self, working: WorkingGraph, deadline: float) -> None:
        self.working, self.deadline = working, deadline
        self.highs = linear_model(working)
        self.separators: set[Separator] = set()
        self.labels: np.ndarray | None = None
        self.cut, self.bound = math.inf, 0.0

    def is_proven(self) -> bool:
        return self.bound >= self.cut * (1 - RELATIVE_GAP) - GAP_MW

    def is_open(self) -> bool:
        return not self.is_proven() and time.monotonic() < self.deadline

    def certificate(self) -> Certificate:
        if self.labels is None:
            status: Any = "infeasible" if self.is_proven() else "time_limit"
            return Certificate(None, None, self.bound, status)
        if self.is_proven():
            return Certificate(self.labels, self.cut, self.cut, "optimal")
        return Certificate(self.labels, self.cut, self.bound, "time_limit")

    def offer(self, labels: np.ndarray) -> None:
        """Keep the repair of a labelling if it is the best split so far."""
        repaired = repair(self.working, labels[None])[0]
        cut = float(self.working.cut(repaired))
        if cut < self.cut and feasible(self.working, repaired):
            self.labels, self.cut = repaired, cut

    def tighten_relaxation(self) -> None:
        """Solve without integrality and add what that breaks, while the bound keeps rising."""
        bounds = []
        while self.is_open():
            # The clock of a linear solve runs on from the last one.
            if self._run(self.highs, self.highs.getRunTime()) != Status.kOptimal:
                return
            self.bound = max(self.bound, self.highs.getObjectiveValue())
            bounds.append(self.bound)
            if len(bounds) > 10 and self.bound - bounds[-10] < 1e-4 * self.bound:
                return
            if not self._learn(self.highs.getSolution().col_value):
                return

    def branch(self) -> None:
        """Solve the model with whole numbers, and learn from every solution met on the way."""
        highs = highspy.Highs()
        highs.silent()
        highs.passModel(self.highs.getLp())
        count = self.working.nodes * self.working.islands
        highs.changeColsIntegrality(count, np.arange(count), np.ones(count, dtype=np.uint8))
        highs.setOptionValue("mip_rel_gap", RELATIVE_GAP / 2)
        highs.setOptionValue("mip_abs_gap", GAP_MW / 2)
        if self.labels is not None:
            columns = columns_of(self.working, self.labels)
            highs.setSolution(len(columns), np.arange(len(columns)), columns)
        met: list[np.ndarray] = []
        highs.cbMipImprovingSolution += lambda event: met.append(
            np.array(event.data_out.mip_solution)
        )
        status = self._run(highs, 0.0)
        if status == Status.kInfeasible:
            return
        self.bound = max(self.bound, highs.getInfo().mip_dual_bound)
        if status == Status.kOptimal:
            met.append(np.array(highs.getSolution().col_value))
        learnt = [self._learn(columns.round()) for columns in met]
        if status == Status.kOptimal and not any(learnt) and self.is_open():
            # The model's optimum is a split; only HiGHS's tolerances kept the bound below it.
            self.bound = self.cut

    def _run(self, highs: highspy.Highs, clock: float) -> Any:
        highs.setOptionValue("time_limit", clock + max(self.deadline - time.monotonic(), 0.0))
        highs.run()
        status = highs.getModelStatus()
        if status == Status.kInfeasible:
            self.bound = math.inf
        elif status not in (Status.kOptimal, Status.kTimeLimit):
            raise PaceError(f"HiGHS stopped with: {highs.modelStatusToString(status)}.")
        return status

    def _learn(self, columns: Any) -> bool:
        """Repair a solution and add the inequalities that it breaks. False if none is new."""
        shape = self.working.nodes, self.working.islands
        x = np.reshape(columns[: shape[0] * shape[1]], shape)
        self.offer(x.argmax(axis=1))
        known = len(self.separators)
        for separator in broken_separators(self.working, x):
            if not self.is_open():
                break
            if separator not in self.separators:
                self.separators.add(separator)
                add_separators(self.highs, [separator], self.working.islands)
        return len(self.separators) > known
