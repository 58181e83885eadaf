"""The last stage: from splits, best first, to a Result."""

import math
from collections.abc import Sequence
from functools import partial
from math import fsum
from typing import Any

import numpy as np

from pace_pl.grid.model import Grid
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.islanding.ac_search.search import Found, ac_check, find_passing
from pace_pl.islanding.margins import exchange_by_bus, margins
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rule_json import write_rules
from pace_pl.islanding.rules import MaxExchange, Rule
from pace_pl.islanding.violations import feasible
from pace_pl.settings import Settings
from pace_pl.solver.certificate import Certificate
from pace_pl.solver.journal import Journal
from pace_pl.solver.records import GridMap, PointFindings
from pace_pl.solver.result import Result
from pace_pl.solver.stability import stability, survival_test
from pace_pl.solver.task import NO_CHOICES, Task


def conclude(
    task: Task, splits: np.ndarray, certificate: Certificate, journal: Journal, **fields: Any
) -> Result:
    """Return the Result for the best of the splits of `task.problem`, with further `fields`."""
    problem, grid = task.original, task.original.grid
    with journal.stage("checks"):
        chosen = choose(problem, task.lifted(splits), task.settings, journal)
        chosen |= point_fields(problem, chosen, task.settings)
    islands = chosen["islands"] if chosen["feasible"] else None
    chosen["dynamics"] = stability(problem, task.settings, islands, journal)
    standing = certificate.standing(chosen["cut_mw"]) if chosen["feasible"] else ("not_found", None)
    return Result(
        case=grid.name,
        method=task.settings.method,
        status=standing[0],
        gap=standing[1],
        optimum_mw=certificate.optimum_mw,
        bound_mw=certificate.bound_mw,
        groups=problem.groups,
        min_size=problem.min_size,
        settings=task.settings.to_dict(),
        seconds=journal.seconds,
        notes=tuple(journal.notes),
        outages=grid.outages,
        grid=GridMap.of(grid),
        **rule_fields(problem.rules, problem.points) | fields | chosen,
    )


def solve_without_circuit(task: Task, certificate: Certificate, journal: Journal) -> Result:
    """Return the MILP's split, or the only one that there is."""
    working = task.problem.working
    if task.settings.method == "qaoa":
        journal.notes.append(NO_CHOICES)
        return conclude(task, working.group[None], certificate, journal, qubits=0)
    splits = working.checked([] if certificate.labels is None else [certificate.labels])
    return conclude(task, splits, certificate, journal)


def choose(
    problem: Problem, splits: np.ndarray, settings: Settings, journal: Journal
) -> dict[str, Any]:
    """Return a Result's fields for the first of `splits`, or for one that passes if asked."""
    if not len(splits):
        return {"feasible": False}
    labels = splits[0]
    if settings.require_passing and feasible(problem.working, labels):
        found = find_passing(
            problem,
            splits[feasible(problem.working, splits)],
            ac_check(problem, settings.max_shed),
            confirm=survival_test(problem, settings, journal),
            seed=settings.seed,
            patience=settings.candidates - 1,
            time_limit=settings.time_limit,
            progress=partial(journal.progress, "seconds of search for a split that passes"),
        )
        if not found.passed or found.checked > problem.islands:
            journal.notes.append(_search_note(found, float(problem.working.cut(labels)), settings))
        labels = found.labels
    return _describe(problem, labels, settings)


def _search_note(found: Found, first_mw: float, settings: Settings) -> str:
    """Say how the search ended, and what the user can do next."""
    search = f"classical search, which checked {found.checked:,} islands"
    if found.passed:
        said = (
            f"The least cut found, {first_mw:.3f} MW, does not pass. This is the least that does "
            f"in a {search}. It is not proven least."
        )
    else:
        said = (
            f"No candidate passes in a {search} from a cut of {first_mw:.3f} MW on. This is the "
            "one that loses least load, and it may still break limits."
        )
        if found.enough_shed is not None:
            share = math.ceil(1000 * found.enough_shed) / 1000
            said += f" One that it checked passes the AC check with --max-shed {share:g}."
    if found.refused:
        said += f" Splits that pass the AC check, but are not shown to hold: {found.refused}."
    if found.timed_out:
        return (
            f"{said} The search stopped at its limit of {settings.time_limit:g} s, so the same "
            "seed may give another split. Raise --time-limit to go on."
        )
    return said if found.passed else f"{said} Raise --candidates to search for longer."


def _describe(problem: Problem, labels: np.ndarray, settings: Settings) -> dict[str, Any]:
    """Return a Result's fields for one split, which is checked again on the physical grid."""
    grid, islands = problem.grid, problem.bus_islands(labels)
    opened = grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})
    broken = tuple(problem.broken_rules(islands))
    split = {
        "feasible": not broken,
        "broken_rules": broken,
        "islands": islands,
        "open_branches": opened,
        "cut_mw": float(sum(branch.flow_mw for branch in opened)),
        "checks_passed": None,
    }
    if broken:
        return split
    split["margins"] = margins(grid, islands, count_offline=settings.count_offline)
    if settings.check and grid.source is not None:
        from pace_pl.islanding.ac_check.check import check_islands

        checks = check_islands(grid, islands, max_shed=settings.max_shed)
        split |= {"checks": checks, "checks_passed": all(check.passed for check in checks)}
    return split


def rule_fields(rules: Sequence[Rule], points: Sequence[Grid]) -> dict[str, Any]:
    """Return the fields of a Result that state the rules."""
    return {"rules": tuple(write_rules(rules, points)), "rules_in_words": tuple(map(str, rules))}


def point_fields(problem: Problem, chosen: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Return the fields for the other operating points. `chosen` describes the first."""
    if not chosen["feasible"]:
        return {}
    islands = chosen["islands"]
    island_of = {bus: k for k, buses in enumerate(islands) for bus in buses}

    def exchange(grid: Grid) -> tuple[float, ...]:
        if not any(isinstance(rule, MaxExchange) for rule in problem.rules):
            return ()
        sent = exchange_by_bus(grid)
        return tuple(fsum(sent[bus] for bus in buses) for buses in islands)

    def at(grid: Grid, checks: tuple[IslandCheck, ...] | None) -> PointFindings:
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
