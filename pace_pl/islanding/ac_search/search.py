"""A best-first search over splits, which checks one island at a time."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pace_pl.grid.model import Groups
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.islanding.ac_search.deficits import Deficits, lacking_mvar
from pace_pl.islanding.ac_search.forecast import Forecaster
from pace_pl.islanding.ac_search.moves import Moves
from pace_pl.islanding.ac_search.pool import CHECKED, SCREENED, UNSEEN, Pool
from pace_pl.islanding.problem import Problem

Check = Callable[[Groups, int, bool], Sequence[IslandCheck]]

ROUND = 50  # steps
_MOST_STARTS = 200
_PROGRESS = 0.99  # a loss or a violation below this share of its best so far counts as progress
_REVISITS = 0.1  # the share of steps that may draw moves from a split for a second time
_EXHAUSTED_STEPS = 25  # a step counts as this many if no split is left and it adds none

# No one balance of aims suits every grid, so each step draws its own from these.
_LOSS_SHARE = 0.45  # the share of steps that aim at losing less load, while no split passes
_RESCUE_SHARE = 0.25  # the share of those steps that go to islands known to collapse
_DELAY_PENALTY = 3.0  # added to the score of a split that should wait
_VIOLATION_WEIGHTS = (0.001, 0.02)  # the weight of violations against lost load, in those steps
_CUT_POWERS = (0.02, 0.02, 0.3)  # the power of the cut in the score, while no split passes
_CUT_POWERS_AFTER = (0.5, 3.0, 20.0)  # the same, once a split passes
_EFFORT_POWERS = (0.1, 0.4, 1.0)  # the power of the effort already spent on the same violations
_EFFORT_STEPS = 10  # the steps in one unit of that effort
# Many splits share one failing island. Without this, the search would only vary the others.
_REUSE_POWER = 0.15


@dataclass(frozen=True, eq=False)
class Found:
    """Hold the passing split with the least cut found, or else the one that loses least load."""

    labels: np.ndarray
    passed: bool
    checked: int  # distinct islands
    refused: int  # splits that passed the AC check, but not `confirm`
    timed_out: bool
    enough_shed: float | None  # the least `max_shed` with which a checked split would pass


def ac_check(problem: Problem, max_shed: float = 0.0) -> Check:
    """Return a function that checks one island at each of the problem's operating points."""
    from pace_pl.islanding.ac_check.check import check_islands

    def check(islands: Groups, k: int, rescue: bool) -> list[IslandCheck]:
        return [
            check_islands(point, islands, max_shed=max_shed, only=[k], rescue=rescue)[0]
            for point in problem.points
            if point.source is not None
        ]

    return check


def find_passing(
    problem: Problem,
    starts: np.ndarray,
    check: Check,
    *,
    confirm: Callable[[Groups], bool] | None = None,
    seed: int | None = 0,
    patience: int = 19,
    time_limit: float = 60.0,
    progress: Callable[[int, int], object] | None = None,
) -> Found:
    """Search from the least cut for a split whose islands all pass.

    Args:
        problem: Every split that is tried meets all its rules.
        starts: Feasible labellings, (count, N), the least cut first. That one is always checked
            in full, and is returned at once if it passes.
        check: `check(islands, k, rescue)` gives the checks of island k, one for each operating
            point. They must depend on that island's buses alone. Without `rescue`, it need not
            find how much a collapsing island must shed.
        confirm: A costly test of a whole split. It runs only on a split that passes `check` and
            would be the best so far.
        seed: The same seed gives the same search, for as long as the time limit lets it run.
        patience: How many rounds of `ROUND` steps in a row may find nothing better.
        time_limit: The seconds after which no further check begins.
        progress: Is called with the seconds used and the seconds allowed.

    Returns:
        The best split, and how the search went.
    """
    began = time.monotonic()
    search = _Search(problem, problem.working.canonical(starts), check, confirm, seed)
    idle, most_idle = 0, 0 if search.passed else patience * ROUND
    while idle < most_idle and (used := time.monotonic() - began) < time_limit:
        if progress:
            progress(int(used), math.ceil(time_limit))
        cost = search.step()
        idle = 0 if search.update_best() else idle + cost
    return search.found(timed_out=idle < most_idle)


class _Search:
    """At each step, take the most promising split, and check an island or add its neighbours."""

    def __init__(
        self,
        problem: Problem,
        starts: np.ndarray,
        check: Check,
        confirm: Callable[[Groups], bool] | None,
        seed: int | None,
    ) -> None:
        self._problem, self._check, self._confirm = problem, check, confirm
        self._rng = np.random.default_rng(seed)
        self._pool = pool = Pool(problem.working)
        self._moves = Moves(problem.working, self._rng)
        self._forecaster = Forecaster(problem, pool, self._moves, self._rng)
        self._small_mw = 1e-4 * sum(abs(bus.load_mw) for bus in problem.grid.buses) or 1.0
        self._best, self._passing_cut = 0, math.inf
        self._records = np.full(3, math.inf)  # the least unsolved islands, lost load and deficit
        pool.add(starts[:1])
        for k in range(problem.islands):
            self._examine(0, k, rescue=True)
        self.update_best()
        self._forecaster.forecast(pool.add(starts[1:_MOST_STARTS]))

    @property
    def passed(self) -> bool:
        return self._passing_cut < math.inf

    def step(self) -> int:
        """Take one step, and return how much patience it uses."""
        pool, islands = self._pool, self._pool.islands
        settled = pool.total(islands["stage"] < CHECKED) == 0
        if self.passed:  # then it no longer matters how badly a split fails
            settled |= pool.total((islands["stage"] > UNSEEN) & ~islands["passed"]) > 0
        scores = np.where(
            settled | (pool.splits["cut_mw"] < self._passing_cut), self._scores(), np.inf
        )
        unvisited = np.where(pool.splits["visits"] > 0, np.inf, scores)
        exhausted = unvisited.min() == np.inf
        split = int(
            (scores if exhausted or self._rng.uniform() < _REVISITS else unvisited).argmin()
        )
        islands["uses"][pool.splits["islands"][split]] += 1
        own = islands[pool.splits["islands"][split]]
        if settled[split]:
            self._forecaster.spend(own["kind"])
            return 1 if self._add_neighbours(split) or not exhausted else _EXHAUSTED_STEPS
        # Solve every island at full load, worst forecast first, before finding any shedding.
        k = int(np.lexsort((-own["excess_mw"] - own["violation_mw"], own["stage"]))[0])
        self._examine(split, k, rescue=own["stage"][k] > UNSEEN)
        return 1

    def _scores(self) -> np.ndarray:
        """Return log(deficit × cut^a × effort^b) for each split, so that units do not matter."""
        pool, islands, rng = self._pool, self._pool.islands, self._rng
        deficit, floor = islands["excess_mw"] + islands["violation_mw"], self._small_mw
        power = rng.choice(_CUT_POWERS_AFTER if self.passed else _CUT_POWERS)
        effort_power = rng.choice(_EFFORT_POWERS)
        screened = pool.total(islands["stage"] == SCREENED)
        # Finding how much a collapsing island must shed is slow, and cannot give a pass.
        penalty = _DELAY_PENALTY * screened
        if self.passed:
            floor *= 30  # so that a split with a small violation can compete on its cut
        elif self._records[:2].any() and rng.uniform() < _LOSS_SHARE:
            weight = np.where(islands["unsolved"], 1, rng.choice(_VIOLATION_WEIGHTS))
            deficit, power = islands["lost_mw"] + weight * islands["violation_mw"], power / 3
            # Forecasts of loss are rough, so small changes to the least cut often go first.
            penalty = rng.choice([0, 2, 2]) * np.log1p(pool.changes())
            effort_power = min(_EFFORT_POWERS)
            if rng.uniform() < _RESCUE_SHARE:  # or optimistic forecasts would always win
                penalty += 2 * _DELAY_PENALTY * (screened == 0)
        deficit = deficit * (1 + islands["uses"]) ** _REUSE_POWER
        effort = pool.total(np.log1p(self._forecaster.spent[islands["kind"]] / _EFFORT_STEPS))
        return (
            np.log(pool.total(deficit) + floor)
            + power * np.log(pool.splits["cut_mw"] + self._small_mw)
            + effort_power * effort
            + penalty
            + (0.15 + 0.05 * power) * pool.splits["visits"]
        )

    def _examine(self, split: int, k: int, *, rescue: bool) -> None:
        pool, row = self._pool, self._pool.splits["islands"][split, k]
        expected = int(pool.islands["kind"][row])
        checks = self._check(self._problem.bus_islands(pool.labels(split)), k, bool(rescue))
        if not rescue and (lacking := max(map(lacking_mvar, checks))):
            self._forecaster.record_collapse(row, lacking)
        else:
            self._forecaster.record(row, Deficits.of(checks))
        self._forecaster.spend([expected, pool.islands["kind"][row]])

    def _add_neighbours(self, split: int) -> bool:
        """Add splits near this one to the pool. Return True if any could be the best."""
        pool, known = self._pool, len(self._pool.splits)
        pool.splits["visits"][split] += 1
        visited = self._rng.choice(np.flatnonzero(pool.splits["visits"]))
        other = pool.labels(self._rng.choice([0, self._best, visited]))
        moved = self._moves.around(pool.labels(split), self._forecaster.benefits(split), other)
        self._forecaster.forecast(pool.add(moved))
        return bool((pool.splits["cut_mw"][known:] < self._passing_cut).any())

    def update_best(self) -> bool:
        """Find the best split so far. Return True if the search has made progress."""
        pool, cuts = self._pool, self._pool.splits["cut_mw"]
        passing = (pool.total(~pool.islands["passed"]) == 0) & ~pool.splits["refused"]
        split = int(np.where(passing, cuts, np.inf).argmin())
        if passing[split] and cuts[split] < self._passing_cut:
            if not self._confirm or self._confirm(self._problem.bus_islands(pool.labels(split))):
                self._best, self._passing_cut = split, cuts[split]
                return True
            pool.splits["refused"][split] = True
        if self.passed:
            return False
        splits, islands = pool.checked()
        unsolved, lost, violation, excess = (
            islands[name].sum(axis=1)
            for name in ("unsolved", "lost_mw", "violation_mw", "excess_mw")
        )
        fails, insecure = ~islands["passed"].all(axis=1), ~islands["secure"].all(axis=1)
        first = np.lexsort((violation + cuts[splits], insecure, lost.round(1), unsolved, fails))[0]
        self._best = int(splits[first])
        now = np.array([unsolved[first], lost[first], (excess + violation).min()])
        better = now < _PROGRESS * self._records
        self._records[better] = now[better]
        return bool(better.any())

    def found(self, *, timed_out: bool) -> Found:
        pool = self._pool
        splits, islands = pool.checked()
        secure = islands["secure"].all(axis=1) & ~pool.splits["refused"][splits]
        return Found(
            labels=pool.labels(self._best),
            passed=self.passed,
            checked=int((pool.islands["stage"] > UNSEEN).sum()),
            refused=int(pool.splits["refused"].sum()),
            timed_out=timed_out,
            enough_shed=min(islands["shed_share"][secure].max(axis=1).tolist(), default=None),
        )
