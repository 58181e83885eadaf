"""Branch and cut: HiGHS bounds each subproblem, and connectivity rows are added as they break.

HiGHS's own branch and bound cannot add rows during its search, and restarting it is far slower.
A subproblem is an (N, K) array that marks the islands which each node may still join.
"""

import heapq
import itertools
import math

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.milp.connectivity import broken_separators
from pace_pl.islanding.milp.relaxation import OutOfTime, Relaxation
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import feasible

GAP_MW = 1e-6
RELATIVE_GAP = 1e-9
WHOLE = 1e-6  # an x this close to 0 or 1 counts as whole
PROBES = 4  # candidates tried by solving both children, at each subproblem


class BranchAndCut:
    """Hold the best split and the open subproblems, and search until their bounds meet."""

    def __init__(self, working: WorkingGraph, deadline: float) -> None:
        self.working, self.deadline = working, deadline
        self.relaxation = Relaxation(working, deadline)
        self.labels: np.ndarray | None = None
        self.cut = math.inf
        self.open: list[tuple[float, int, np.ndarray]] = []  # bound, age, packed subproblem
        self.age = itertools.count()
        self.current = 0.0  # the bound of the subproblem being solved
        # Pseudocosts: the bound gained per unit by setting each x to 0 or 1, and how often.
        self.gains = np.zeros((2, working.nodes, working.islands))
        self.trials = np.zeros_like(self.gains)

    @property
    def cutoff(self) -> float:
        """Return the bound at which a subproblem can hold no better split."""
        return self.cut * (1 - RELATIVE_GAP) - GAP_MW

    @property
    def bound(self) -> float:
        return min(self.current, self.open[0][0] if self.open else math.inf, self.cut)

    def offer(self, labels: np.ndarray) -> None:
        """Keep each labelling in (count, N) that is feasible and beats the best split."""
        for split in labels[feasible(self.working, labels)]:
            cut = float(self.working.cut(split))
            if cut < self.cut:
                self.labels, self.cut = split, cut

    def offer_repaired(self, labels: np.ndarray) -> None:
        self.offer(labels)
        if self.current < self.cutoff:
            self.offer(repair(self.working, labels))

    def run(self) -> bool:
        """Search until nothing is open, or return False at the deadline."""
        group = self.working.group[:, None]
        self._defer(0.0, (group == FREE) | (group == np.arange(self.working.islands)))
        if self.labels is None:
            self.offer_repaired(self.working.group[None])
        try:
            while self.open and self.open[0][0] < self.cutoff:
                self.current, _, packed = heapq.heappop(self.open)
                bits = np.unpackbits(packed, count=math.prod(self.relaxation.shape))
                self._dive(bits.reshape(self.relaxation.shape).astype(bool))
        except OutOfTime:
            return False
        self.current, self.open = math.inf, []
        return True

    def _defer(self, bound: float, allowed: np.ndarray) -> None:
        if bound < self.cutoff:
            heapq.heappush(self.open, (bound, -next(self.age), np.packbits(allowed)))

    def _dive(self, allowed: np.ndarray) -> None:
        """Search depth first, where each LP basis is close to the last, and queue the siblings."""
        x = self._solve_subproblem(allowed)
        if x is not None:
            self.offer_repaired(x.argmax(axis=1)[None])
        while x is not None and self.current < self.cutoff:
            if (x.max(axis=1) > 1 - WHOLE).all():
                self.offer_repaired(x.argmax(axis=1)[None])
                return
            node, island, bounds = self._choose_branch(allowed, x)
            children = _children(allowed, node, island)
            side = int(x[node, island] > 0.3 if bounds.max() < self.cutoff else bounds.argmin())
            self._defer(bounds[1 - side], children[1 - side])
            before, allowed = self.current, children[side]
            share = x[node, island]
            x = self._solve_subproblem(allowed)
            self._record_gain(side, node, island, share, min(self.current, self.cut) - before)

    def _solve_subproblem(self, allowed: np.ndarray) -> np.ndarray | None:
        """Solve a subproblem, adding broken rows while that helps. Return None if it is pruned."""
        self.relaxation.drop_idle_rows()
        self.relaxation.restrict(allowed)
        bounds = []
        while True:
            self.current = max(self.current, self.relaxation.solve(self.cutoff))
            if self.current >= self.cutoff:
                return None
            x = self.relaxation.solution()
            bounds.append(self.current)
            window = 2 if self.open else 8
            stalled = len(bounds) > window and bounds[-1] <= bounds[-1 - window] * 1.002
            if stalled and (x.max(axis=1) <= 1 - WHOLE).any():
                return x
            # Handing a stray piece to a neighbouring island could break an operating rule.
            strict = len(self.working.binding) > 0
            broken = broken_separators(self.working, x, self.deadline, every_stray=strict)
            if not self.relaxation.add(broken) and not self._exclude_near_miss(x):
                return x

    def _exclude_near_miss(self, x: np.ndarray) -> bool:
        """Exclude a whole x that meets the operating rules only within HiGHS's tolerance."""
        whole = x > 1 - WHOLE
        missed = whole.any(axis=1).all() and self.working.binding.excess(whole[None]).any()
        if missed:
            self.relaxation.exclude(x.argmax(axis=1))
        return bool(missed)

    def _choose_branch(self, allowed: np.ndarray, x: np.ndarray) -> tuple[int, int, np.ndarray]:
        """Return the x to branch on and its children's bounds, using pseudocosts where known."""
        moves = np.stack([x, 1 - x])
        usual = (self.gains.sum(axis=(1, 2)) + 1e-9) / (self.trials.sum(axis=(1, 2)) + 1e-9)
        rates = np.where(self.trials > 0, self.gains / self.trials.clip(1), usual[:, None, None])
        scores = np.where(moves.min(axis=0) > WHOLE / x.shape[1], _score(rates * moves), -1.0)
        if x.shape[1] == 2:
            scores[:, 0] = -1.0  # the two columns mirror each other
        best, choice = -1.0, (0, 0, np.zeros(2))
        for flat in np.argsort(-scores, axis=None, kind="stable")[:PROBES]:
            node, island = divmod(int(flat), x.shape[1])
            score, bounds = scores[node, island], np.full(2, self.current)
            if score >= 0 and self.trials[:, node, island].min() == 0:
                for side, child in enumerate(_children(allowed, node, island)):
                    self.relaxation.restrict(child)
                    bounds[side] = max(self.current, self.relaxation.solve(self.cutoff))
                    gain = min(bounds[side], self.cut) - self.current
                    self._record_gain(side, node, island, x[node, island], gain)
                score = _score(bounds - self.current)
            if score > best:
                best, choice = score, (node, island, bounds)
        return choice

    def _record_gain(self, side: int, node: int, island: int, share: float, gain: float) -> None:
        if math.isfinite(gain):
            self.gains[side, node, island] += max(gain, 0.0) / max(abs(side - share), 0.05)
            self.trials[side, node, island] += 1


def _score(gains: np.ndarray) -> np.ndarray:
    return np.maximum(gains, 1e-6).prod(axis=0)


def _children(allowed: np.ndarray, node: int, island: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two subproblems: with the node out of the island, and with it in."""
    barred, fixed = allowed.copy(), allowed.copy()
    barred[node, island] = fixed[node] = False
    fixed[node, island] = True
    return barred, fixed
