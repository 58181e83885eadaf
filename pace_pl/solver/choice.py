"""Choosing among splits, and putting the chosen one in the user's terms."""

import math
from functools import partial
from typing import Any

import numpy as np

from pace_pl.islanding.ac_search.search import Found, ac_check, find_passing
from pace_pl.islanding.margins import margins
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.violations import feasible
from pace_pl.settings import Settings
from pace_pl.solver.journal import Journal
from pace_pl.solver.stability import holding


def choose(
    problem: Problem, splits: np.ndarray, settings: Settings, journal: Journal
) -> dict[str, Any]:
    """The fields of a Result for the first of `splits`, or for one that passes if that is asked."""
    if not len(splits):
        return {"feasible": False}
    labels = splits[0]
    if settings.require_passing and feasible(problem.working, labels):
        found = find_passing(
            problem,
            splits[feasible(problem.working, splits)],
            ac_check(problem, settings.max_shed),
            confirm=holding(problem, settings, journal),
            seed=settings.seed,
            patience=settings.candidates - 1,
            time_limit=settings.time_limit,
            progress=partial(journal.progress, "seconds of search for a split that passes"),
        )
        if not found.passed or found.checked > problem.islands:
            journal.notes.append(_account(found, float(problem.working.cut(labels)), settings))
        labels = found.labels
    return _describe(problem, labels, settings)


def _account(found: Found, first_mw: float, settings: Settings) -> str:
    """How the search ended, and what the user can do next."""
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
    """One split, judged afresh on the physical grid."""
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
