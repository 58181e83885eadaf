"""Choosing among splits, and putting the chosen one in the user's terms."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from pace_pl.islanding.margins import margins
from pace_pl.islanding.problem import Problem
from pace_pl.settings import Settings


def choose(
    problem: Problem, splits: Iterable[np.ndarray], settings: Settings, notes: list[str]
) -> dict[str, Any]:
    """The fields of a Result for the first of `splits`, or the first that passes if asked."""
    wanted = settings.candidates if settings.require_passing else 1
    described = (_describe(problem, labels, settings) for labels in islice(splits, wanted))
    best = next(described, {"feasible": False})
    if not (settings.require_passing and best["feasible"]) or best["checks_passed"]:
        return best
    tried = 1
    for other in described:
        if not other["feasible"]:
            break
        if other["checks_passed"]:
            notes.append(
                f"This is the best candidate that passes the AC checks. {tried} with no greater "
                f"cut did not, the least of them {best['cut_mw']:.3f} MW."
            )
            return other
        tried += 1
    notes.append(
        f"No candidate passes the AC checks ({tried} tried), so this is the one with the least "
        "cut. Allow some load shedding with --max-shed, or try more with --candidates."
    )
    return best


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
        from pace_pl.islanding.checks.check import check_islands

        checks = check_islands(grid, islands, max_shed=settings.max_shed)
        split |= {"checks": checks, "checks_passed": all(check.passed for check in checks)}
    return split
