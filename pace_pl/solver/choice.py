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
    """The fields of a Result for the first of `splits`, or the least cut that passes if asked."""
    splits = iter(splits)
    first = next(splits, None)
    if first is None:
        return {"feasible": False}
    best = _describe(problem, first, settings)
    if not (settings.require_passing and best["feasible"]) or best["checks_passed"]:
        return best
    others = sorted(islice(splits, settings.candidates - 1), key=problem.working.cut)
    for failed, labels in enumerate(others, 1):
        other = _describe(problem, labels, settings)
        if other["checks_passed"]:
            notes.append(
                f"This is the best candidate that passes the AC checks. {failed} failed before "
                f"it, starting with a cut of {best['cut_mw']:.3f} MW."
            )
            return other
    more = ", or try more with --candidates" if len(others) + 1 == settings.candidates else ""
    notes.append(
        f"No candidate passes the AC checks ({len(others) + 1} tried), so this is the first. "
        f"Allow some load shedding with --max-shed{more}."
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
