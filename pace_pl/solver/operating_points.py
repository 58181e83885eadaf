"""The chosen split under the operating rules, and at each operating point."""

from collections.abc import Sequence
from math import fsum
from typing import Any

from pace_pl.grid.model import Grid
from pace_pl.islanding.margins import exchange_by_bus, margins
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rule_json import write_rules
from pace_pl.islanding.rules import MaxExchange, Rule
from pace_pl.settings import Settings
from pace_pl.solver.records import PointFindings


def rule_fields(rules: Sequence[Rule], points: Sequence[Grid]) -> dict[str, Any]:
    """The fields of a Result that state the rules."""
    return {"rules": tuple(write_rules(rules, points)), "rules_in_words": tuple(map(str, rules))}


def point_fields(problem: Problem, chosen: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """The fields that add to `chosen`, which describes the split at the first point."""
    if not chosen["feasible"]:
        return {}
    islands = chosen["islands"]
    island_of = {bus: k for k, buses in enumerate(islands) for bus in buses}

    def exchange(grid: Grid) -> tuple[float, ...]:
        if not any(isinstance(rule, MaxExchange) for rule in problem.rules):
            return ()
        sent = exchange_by_bus(grid)
        return tuple(fsum(sent[bus] for bus in buses) for buses in islands)

    def at(grid: Grid, checks: Any) -> PointFindings:
        if checks is None and settings.check and grid.source is not None:
            from pace_pl.islanding.ac_check.check import check_islands

            checks = check_islands(grid, islands, max_shed=settings.max_shed)
        return PointFindings(
            name=grid.name,
            cut_mw=fsum(branch.flow_mw for branch in grid.branches_between(island_of)),
            exchange_mw=exchange(grid),
            margins=margins(grid, islands, count_offline=settings.count_offline),
            checks=checks or (),
            checks_passed=all(check.passed for check in checks) if checks else None,
        )

    first, *others = problem.points
    fields: dict[str, Any] = {"exchange_mw": exchange(first)}
    if others:
        points = (at(first, chosen.get("checks")), *(at(grid, None) for grid in others))
        verdicts = {point.checks_passed for point in points}
        # A point that could not be checked is no pass.
        passed = False if False in verdicts else None if None in verdicts else True
        fields |= {"points": points, "checks_passed": passed}
    return fields
