"""What a tighter operating rule costs in cut, and what it does to the islands' AC checks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from pace_pl.checking import checked
from pace_pl.errors import InfeasibleError, InputError
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.islanding.margins import exchange_by_bus, margins
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rules import MaxExchange, MinReserve, Rule
from pace_pl.settings import Settings
from pace_pl.solver.journal import Progress
from pace_pl.solver.solve import solve
from pace_pl.studies import columns
from pace_pl.studies.inputs import SEED, as_cases, as_list, check_names
from pace_pl.studies.manifest import with_manifest
from pace_pl.studies.names import AGAINST, TRADEOFF_SETTINGS
from pace_pl.studies.unused_options import warn_unused

Row = dict[str, Any]

_NUMBERS = ("limit_mw", "cut_mw", "exchange_mw", "reserve_mw", "lost_mw", "gap")
_TEXTS = ("verdict", "status", "open", "faults", "note")
_SOLVES = 20
_RESOLUTION_MW = 0.01  # splits nearer than this in exchange or reserve are one point of the front


def tradeoff(
    cases: object,
    *,
    against: str = "exchange",
    limits: float | Iterable[float] | None = None,
    solves: int = _SOLVES,
    progress: Progress | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Trace the front of cut against exchange or reserve, with the AC verdict of each point.

    Each point is the MILP's least cut under `MaxExchange(limit)` or `MinReserve(limit)`, on top
    of any rules that the case has.

    Args:
        cases: A `Problem` or a built-in case's name, a list of them, or a dict of them by label.
        against: "exchange" or "reserve".
        limits: The limits to solve for, in MW. Without them the front is traced, from the least
            cut to where no split exists.
        solves: The most solves to spend on tracing each case's front.
        progress: Is called as `progress(stage, done, total)`.
        **options: These settings of `solve`: `time_limit` (for each solve), `check`,
            `max_shed`, `count_offline`, `require_passing`, `candidates` and `seed`.

    Returns:
        A row for each point, from the loosest limit to the tightest. `exchange_mw` and
        `reserve_mw` are those of the worst island. `verdict` is "passes" or "fails", `faults`
        says why, and `lost_mw` is the load that is shed or is in an island with no AC solution.
        `open` lists the branches to open. `status` is a `Result`'s: "infeasible" marks a limit
        that no split meets, and "optimal" a cut that is proven least.

    Example:
        >>> import pace_pl as pace
        >>> front = pace.studies.tradeoff("case57", limits=[40, 5], check=False)
        >>> front["cut_mw"].round(1).tolist()
        [158.6, 192.5]
    """
    against = checked("against", against, str, choices=AGAINST)
    solves = checked("solves", solves, int, least=1)
    check_names(options, ("cases", "against", "limits", "solves", "progress"))
    for name in sorted(options.keys() - TRADEOFF_SETTINGS):
        raise InputError(
            f"The trade-off study runs the MILP alone, so {name} does not apply. "
            f"It takes {', '.join(TRADEOFF_SETTINGS)}."
        )
    options = {"method": "exact", "seed": SEED} | options
    settings, studied = Settings.resolve(**options), as_cases(cases)
    if limits is not None and solves != _SOLVES:
        warn_unused("tradeoff", {"solves": solves}, {"each limit is one solve": ("solves",)})
    found: list[Row] = []
    limits = None if limits is None else as_list("limits", limits)
    each = solves if limits is None else len(limits)
    for index, case in enumerate(studied):
        front, points = _Front(case.problem, against, options, settings.count_offline), []
        for point in front.trace(solves) if limits is None else front.at(limits):
            points.append(point | {"case": case.label})
            if progress:
                progress("tradeoff", index * each + len(points), len(studied) * each)
        found += front.pruned(points) if limits is None else points
    return with_manifest(
        columns.as_table(found, ("case",), _NUMBERS, _TEXTS),
        "tradeoff",
        studied,
        devices=[],
        arguments={"against": against, "limits": limits, "solves": solves},
        settings=settings.to_dict(),
        seeds=[settings.seed],
    )


class _Front:
    """Trace one case's front. A *level* is an exchange or minus a reserve, so lower is tighter."""

    def __init__(
        self, problem: Problem, against: str, options: dict[str, Any], count_offline: bool
    ) -> None:
        self._problem, self._against, self._options = problem, against, options
        self._count_offline, self._sign = count_offline, 1 if against == "exchange" else -1
        self._gaps: list[tuple[float, float, bool]] = []

    def at(self, limits: list[float]) -> Iterator[Row]:
        for limit in limits:
            self._rule(limit)  # refuse a bad one before any work
        return map(self._solve, sorted(limits, key=lambda limit: -self._sign * limit))

    def trace(self, solves: int) -> Iterator[Row]:
        """Halve the widest gap between the levels that are settled, until none is left.

        If the middle of a gap gave no new split, the gap is probably empty. One solve at its top
        proves that.
        """
        yield (first := self._solve(None))
        if "cut_mw" not in first:
            return
        seen = {first["open"]}
        self._add_gap(self._tightest(), self._level(first), False)
        for _ in range(solves - 1):
            if not self._gaps:
                return
            self._gaps.sort(key=lambda gap: gap[1] - gap[0])
            low, high, at_top = self._gaps.pop()
            level = round(high - _RESOLUTION_MW if at_top else (low + high) / 2, 3)
            yield (point := self._solve(self._sign * level))
            is_new = "cut_mw" in point and point["open"] not in seen
            if is_new:
                seen.add(point["open"])
                self._add_gap(low, self._level(point), False)
            self._add_gap(level, high, not is_new)

    def _add_gap(self, low: float, high: float, at_top: bool) -> None:
        if high - low > 1.1 * _RESOLUTION_MW:
            self._gaps.append((low, high, at_top))

    def _tightest(self) -> float:
        """Return a bound on the level: no exchange, or all that the limited units can give."""
        if self._against == "exchange":
            return 0.0
        grid = self._problem.grid
        units = sum(max(u.p_max_mw, 0) for u in grid.generators if math.isfinite(u.p_max_mw))
        return -units - sum(max(bus.link_mw - bus.load_mw, 0) for bus in grid.buses)

    def pruned(self, points: list[Row]) -> list[Row]:
        """Return the splits that no other dominates, then the loosest limit with no split."""
        splits = sorted((p for p in points if "cut_mw" in p), key=self._level)
        kept: list[Row] = []
        for point in splits:
            rivals = (p for p in kept if p["verdict"] == "passes" or point["verdict"] != "passes")
            if all(point["cut_mw"] < rival["cut_mw"] - 1e-6 for rival in rivals):
                kept.append(point)
        ends = [p for p in points if "cut_mw" not in p]
        ends.sort(key=lambda point: -self._sign * (point["limit_mw"] or 0))
        kept = kept[::-1] + list({p["status"]: p for p in ends[::-1]}.values())[::-1]
        if self._gaps:
            more = "The front may have more points than were found. Raise --solves to look."
            kept[-1]["note"] = f"{kept[-1]['note']} {more}".strip()
        return kept

    def _level(self, point: Row) -> float:
        return self._sign * point[f"{self._against}_mw"]

    def _rule(self, limit: float) -> Rule:
        if self._against == "exchange":
            return MaxExchange(limit)
        return MinReserve(limit, count_offline=self._count_offline)

    def _solve(self, limit: float | None) -> Row:
        given = self._problem
        grid, *others = points = given.points
        rules = [*given.rules, *([] if limit is None else [self._rule(limit)])]
        try:
            problem = Problem(
                grid, given.groups, min_size=given.min_size, rules=rules, points=others
            )
            result = solve(problem, **self._options)
        except InfeasibleError as error:
            return {"limit_mw": limit, "status": "infeasible", "note": str(error)}
        notes = [note for note in result.notes if note not in (*grid.notes, *problem.notes)]
        row = {"limit_mw": limit, "status": result.status, "note": " ".join(notes)}
        if not result.feasible:
            return row
        islands, offline = result.islands, self._count_offline
        sent = map(exchange_by_bus, points)
        spare = (m.delta_p_mw for p in points for m in margins(p, islands, count_offline=offline))
        return row | {
            "cut_mw": result.cut_mw,
            "exchange_mw": max(abs(sum(e[bus] for bus in i)) for e in sent for i in islands),
            "reserve_mw": min(spare),
            "lost_mw": result.lost_mw,
            "gap": result.gap,
            "verdict": {True: "passes", False: "fails", None: ""}[result.checks_passed],
            "faults": " ".join(_faults(result.checks_by_point)),
            "open": " ".join(f"{b.from_bus}-{b.to_bus}" for b in result.open_branches),
        }


def _faults(points: Sequence[Sequence[IslandCheck]]) -> Iterator[str]:
    for number, checks in enumerate(points, 1):
        where = f" at point {number}" * (len(points) > 1)
        for k, check in enumerate(checks, 1):
            if not check.passed:
                yield f"Island {k}{where} {check.verdict}."
