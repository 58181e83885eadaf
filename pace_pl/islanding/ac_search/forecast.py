"""Forecast the islands that are not yet checked, and which moves may help, from past checks."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pace_pl.islanding.ac_search.deficits import Deficits
from pace_pl.islanding.ac_search.moves import Moves
from pace_pl.islanding.ac_search.pool import CHECKED, ISLAND, SCREENED, UNSEEN, Pool
from pace_pl.islanding.margins import reserve_by_bus
from pace_pl.islanding.problem import Problem

_MOST_LOCATIONS = 6  # only this many of an island's worst violations guide the search
_BASE_BENEFIT = 0.02  # added to every move, so that each has some chance
_CLEARED_SHARE = 0.3  # the share of a violation that a change right beside it may clear
_ADDED_SHARE = 0.1  # the share that any change may add to it
# A collapsing island is first expected to lose the least of: this share of its load,
_COLLAPSE_SHARE = 0.03
# and this share of the MVAr that it lacks, or of its distance in MW from a sound island.
_DEFICIT_SHARE = 0.1
_WEAK_LOAD_SHARE = 0.5  # it is also expected to lose this share of any load added at weak buses


class _Profile(NamedTuple):
    """Hold what one island's check says about similar islands."""

    proximity: np.ndarray  # (N,) how near each node is to the island's violations, from 0 to 1
    short_mw: float  # the load lost because generation is short


class Forecaster:
    """Forecast each island of a pool from the most similar one that has been checked."""

    def __init__(
        self, problem: Problem, pool: Pool, moves: Moves, rng: np.random.Generator
    ) -> None:
        self._pool, self._moves, self._rng = pool, moves, rng
        grid, working = problem.grid, problem.working
        self._node_of = {bus: i for i, buses in enumerate(working.members) for bus in buses}
        self._load, spare = (
            np.array([sum(by_bus[bus] for bus in buses) for buses in working.members])
            for by_bus in ({b.number: max(b.load_mw, 0) for b in grid.buses}, reserve_by_bus(grid))
        )
        self._spare, typical = spare.clip(max=2 * self._load.sum()), self._load.mean()
        # What a node adds to the distance between an island that has it and one that has not.
        self._importance = np.abs(self._spare).clip(max=5 * typical) + 0.2 * typical
        self._profiles: dict[int, _Profile] = {}
        self._kinds: dict[Hashable, int] = {}
        self.spent = np.zeros(1)  # the steps of the search that went to each kind of violation

    def record(self, row: int, deficits: Deficits) -> None:
        """Replace an island's forecast with what its check found."""
        island = self._pool.islands[row]
        for name in vars(deficits).keys() & set(ISLAND.names or ()):
            island[name] = getattr(deficits, name)
        locations = [location for location in deficits.locations if location[0] in self._node_of]
        locations = sorted(locations, key=lambda location: -location[1])[:_MOST_LOCATIONS]
        kind_key = (
            locations[0][0] if locations else None,
            f"{deficits.lost_mw:.1e}",
            f"{deficits.violation_mw:.0e}",
        )
        island["stage"] = CHECKED
        island["kind"] = 0 if deficits.passed else self._kind(island["group"], *kind_key)
        self._learn(row, locations, deficits.short_mw)

    def record_collapse(self, row: int, lacking_mvar: float) -> None:
        """Record that an island cannot carry its full load. How much it must shed is unknown."""
        island = self._pool.islands[row]
        island["stage"] = SCREENED
        if not island["collapses"]:
            island["collapses"], island["kind"] = True, self._kind(island["group"])
            load = self._load @ self._pool.members[row]
            shed = min(
                _COLLAPSE_SHARE * load,
                _DEFICIT_SHARE * lacking_mvar,
                _DEFICIT_SHARE * island["distance"],
            )
            island["lost_mw"] += shed
            island["excess_mw"] += shed
            island["violation_mw"] += _COLLAPSE_SHARE * load
            self._learn(row, [], 0.0)

    def _kind(self, *kind_key: Hashable) -> int:
        if kind_key not in self._kinds:
            self._kinds[kind_key], self.spent = len(self.spent), np.append(self.spent, 0)
        return self._kinds[kind_key]

    def spend(self, kinds: ArrayLike) -> None:
        """Count a step against these kinds of violation, so that none holds the search up."""
        self.spent[np.setdiff1d(kinds, 0)] += 1

    def _learn(self, row: int, locations: list[tuple[int, float]], short_mw: float) -> None:
        """Store an island's profile, and update the forecasts of the islands nearest to it."""
        pool, nearness = self._pool, self._moves.nearness
        proximity = np.sum([mw * nearness(self._node_of[bus]) for bus, mw in locations], axis=0)
        if not np.any(proximity):
            proximity = nearness(np.flatnonzero(pool.members[row]))
        self._profiles[row] = _Profile(proximity / np.max(proximity), short_mw)
        islands = pool.islands
        alike = (islands["group"] == islands["group"][row]) & (islands["stage"] == UNSEEN)
        self._forecast_from(row, np.flatnonzero(alike))

    def forecast(self, rows: np.ndarray) -> None:
        """Give new islands their first forecast."""
        pool, known = self._pool, np.array(list(self._profiles))
        ours, theirs = pool.members[rows] * self._importance, pool.members[known]
        # This omits a constant in each row, which does not change the nearest island.
        distance = theirs @ self._importance - 2 * ours @ theirs.T
        distance[pool.islands["group"][rows, None] != pool.islands["group"][known]] = np.inf
        nearest = known[distance.argmin(axis=1)]
        for model in np.unique(nearest):
            self._forecast_from(model, rows[nearest == model])

    def _forecast_from(self, model: int, rows: np.ndarray) -> None:
        """Forecast `rows` from the island `model`, unless they have a nearer one.

        The change in spare MW gives the change in shortfall. Other violations may ease where the
        islands differ near them.
        """
        pool, (proximity, short) = self._pool, self._profiles[model]
        distance = (pool.members[rows] != pool.members[model]) @ self._importance
        nearer = distance <= pool.islands["distance"][rows]
        rows, before = rows[nearer], pool.members[model]
        after, expected = pool.members[rows], pool.islands[np.full(len(rows), model)]
        spare = -short or max(self._spare @ before, 0)
        more = (self._spare @ before - after @ self._spare - spare).clip(0) - short
        if pool.islands["collapses"][model]:
            more += _WEAK_LOAD_SHARE * (after & ~before) @ (proximity * self._load)
        relevance = np.sqrt(((after != before) * proximity).max(axis=1))
        chance = self._rng.uniform(size=len(rows))
        factor = 1 + _ADDED_SHARE - (_CLEARED_SHARE + _ADDED_SHARE) * relevance * chance
        expected["violation_mw"] *= factor
        for name in ("lost_mw", "excess_mw"):
            from_violations = (expected[name] - short).clip(0)
            expected[name] = (expected[name] + more + from_violations * (factor - 1)).clip(0)
        expected["stage"], expected["passed"] = UNSEEN, False
        expected["distance"], expected["uses"] = distance[nearer], 0
        pool.islands[rows] = expected

    def benefits(self, split: int) -> np.ndarray:
        """Return how much moving each node of a split to each island might help, as (N, K)."""
        pool = self._pool
        labels, rows = pool.labels(split), pool.splits["islands"][split]
        nothing = _Profile(np.zeros(len(labels)), 0.0)
        proximity, short = map(
            np.array, zip(*(self._profiles.get(r, nothing) for r in rows), strict=True)
        )
        short = np.minimum(short, pool.islands["excess_mw"][rows])
        violation = proximity.T * pool.islands["violation_mw"][rows]
        # An island that is short gains by taking in spare generation, or by handing over load.
        joining = violation + np.minimum(self._spare.clip(0)[:, None], short)
        leaving = violation[np.arange(len(labels)), labels]
        benefits = joining + (leaving + np.minimum((-self._spare).clip(0), short[labels]))[:, None]
        return benefits / (benefits.max() or 1) + _BASE_BENEFIT
