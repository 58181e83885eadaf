"""Why the operating rules leave no split, and the nearest limit that does leave one."""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.milp.diagnosis import UNDECIDED, any_split
from pace_pl.islanding.milp.relaxation import OutOfTime
from pace_pl.islanding.rules import Rule

Under = Callable[[Iterable[Rule]], WorkingGraph]
DECADES = [10.0**power for power in range(-12, 31)]  # a rule's unit is not known


def diagnose_rules(rules: Sequence[Rule], under: Under, deadline: float) -> str | None:
    """Name the rules that conflict and what to change. None if a split meets them all.

    `under(rules)` gives the graph with those rules, and has a split when there are none.
    """
    parts = [part for rule in rules for part in rule.parts()]
    try:
        if not parts or any_split(under(parts), deadline) is not None:
            return None
    except OutOfTime:
        return UNDECIDED
    conflict = _conflict(parts, under, _share(deadline, 2))
    names = list(dict.fromkeys(rule.name for rule in conflict))
    verdict = "rule cannot be met" if len(names) == 1 else "rules cannot be met together"
    said = [f"The {_listed(names)} {verdict}: no connected split has {_listed(conflict)}."]
    limited = [rule for rule in conflict if rule.eased(0.0) is not None]
    for left, rule in zip(range(len(limited), 0, -1), limited, strict=True):
        # A limit is only of use if it can be met beside all the other rules.
        for beside in (parts, conflict)[: 1 + (len(conflict) < len(parts))]:
            others = [other for other in beside if other is not rule]
            if nearest := _nearest(rule, others, under, _share(deadline, left)):
                said.append(nearest)
                said += ["Other rules conflict as well."] * (beside is not parts)
                break
    if len(said) == 1 or len(limited) < len(conflict):
        which = "that rule" if len(conflict) == 1 else "one of those rules"
        said.append(f"{'Drop' if len(said) == 1 else 'Or drop'} {which}, or change the groups.")
    return " ".join(dict.fromkeys(said))


def _share(deadline: float, ways: int) -> float:
    now = time.monotonic()
    return now + (deadline - now) / ways


def _listed(items: Sequence[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def _conflict(rules: list[Rule], under: Under, deadline: float) -> list[Rule]:
    """Drop rules while no split appears, or until the deadline."""
    with suppress(OutOfTime):
        for rule in rules[:]:
            rest = [other for other in rules if other is not rule]
            if rest and any_split(under(rest), deadline) is None:
                rules = rest
    return rules


def _nearest(rule: Rule, others: list[Rule], under: Under, deadline: float) -> str | None:
    """Ask for ever nearer limits until none can be met. Each split found may skip many."""

    def eased(by: float) -> Rule:
        return rule.eased(by) or rule

    def meets(labels: np.ndarray, by: float) -> bool:
        inside = labels[None, :, None] == np.arange(labels.max() + 1)
        return not under([eased(by)]).operating.excess(inside).any()

    def steps_for(labels: np.ndarray, most: int) -> int:
        return bisect_left(range(most), True, key=lambda steps: meets(labels, steps * step))

    try:
        first = any_split(under(others), deadline)
    except OutOfTime:
        return None
    if first is None or (ample := next((by for by in DECADES if meets(first, by)), None)) is None:
        return None
    step = max(min(0.01, ample / 1e4), ample / 1e12)
    refused, best = 0, steps_for(first, round(ample / step))
    with suppress(OutOfTime):
        leap = True
        while best - refused > 1:
            # Limits close to the edge are the slow ones to refuse, so only one of them is asked.
            asked = (refused + best) // 2 if leap else best - 1
            labels = any_split(under([*others, eased(asked * step)]), deadline)
            leap = labels is not None
            refused, best = (asked, best) if labels is None else (refused, steps_for(labels, asked))
    found = "that can be met" if best - refused <= 1 else "found before the time ran out"
    return f"The nearest limit {found} is {eased(best * step)}."
