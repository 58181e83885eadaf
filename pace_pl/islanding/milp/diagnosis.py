"""Explain why no split exists, by dropping one rule or group at a time until a split appears.

Where an operating rule is the cause, also find the nearest limit that can be met.
"""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pace_pl.errors import InfeasibleError
from pace_pl.islanding import messages
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.milp.branching import BranchAndCut
from pace_pl.islanding.milp.relaxation import OutOfTime, check_clock
from pace_pl.islanding.presolve.reduce import reduce_fully
from pace_pl.islanding.rules import Rule

UNDECIDED = "The time ran out before a cause was found. Raise the time limit."

GraphWithRules = Callable[[Iterable[Rule]], WorkingGraph]
DECADES = [10.0**power for power in range(-12, 31)]  # wide, as a rule may have any unit


def diagnose(physical: WorkingGraph, deadline: float) -> str | None:
    """Name a cause and a fix, or return None if a split exists. `physical` has a node per bus."""
    any_size = replace(physical, min_size=1)
    connected = replace(any_size, is_load=np.ones(physical.nodes, dtype=bool))
    try:
        if not _has_split(connected, deadline):
            return _explain_crossing(connected, deadline)
        if not _has_split(any_size, deadline):
            return _explain_missing_load(any_size, deadline)
        if not _has_split(physical, deadline):
            return _explain_size(physical, deadline)
    except OutOfTime:
        return UNDECIDED
    return None


def diagnose_rules(
    rules: Sequence[Rule], graph_with: GraphWithRules, deadline: float
) -> str | None:
    """Name the rules that conflict and what to change, or return None if a split meets all.

    `graph_with(rules)` gives the graph with those rules. With no rules it must have a split.
    """
    parts = [part for rule in rules for part in rule.parts()]
    try:
        if not parts or any_split(graph_with(parts), deadline) is not None:
            return None
    except OutOfTime:
        return UNDECIDED
    conflict = _conflicting_rules(parts, graph_with, _split_deadline(deadline, 2))
    names = list(dict.fromkeys(rule.name for rule in conflict))
    verdict = "rule cannot be met" if len(names) == 1 else "rules cannot be met together"
    sentences = [f"The {_listed(names)} {verdict}: no connected split has {_listed(conflict)}."]
    limited = [rule for rule in conflict if rule.eased(0.0) is not None]
    for left, rule in zip(range(len(limited), 0, -1), limited, strict=True):
        # A limit is only of use if it can be met beside all the other rules.
        for beside in (parts, conflict)[: 1 + (len(conflict) < len(parts))]:
            others = [other for other in beside if other is not rule]
            if nearest := _nearest_limit(rule, others, graph_with, _split_deadline(deadline, left)):
                sentences.append(nearest)
                sentences += ["Other rules conflict as well."] * (beside is not parts)
                break
    if len(sentences) == 1 or len(limited) < len(conflict):
        which = "that rule" if len(conflict) == 1 else "one of those rules"
        sentences.append(
            f"{'Drop' if len(sentences) == 1 else 'Or drop'} {which}, or change the groups."
        )
    return " ".join(dict.fromkeys(sentences))


def any_split(working: WorkingGraph, deadline: float) -> np.ndarray | None:
    """Return a feasible labelling, or None if none exists. Raise OutOfTime at the deadline."""
    check_clock(deadline)
    try:
        # Without weights the first split found is optimal, and the search ends there.
        core = reduce_fully(replace(working, weights=np.zeros_like(working.weights)))
    except InfeasibleError:
        return None
    search = BranchAndCut(core, deadline)
    if not search.run():
        raise OutOfTime
    return None if search.labels is None else search.labels[core.nodes_holding(working)]


def _has_split(working: WorkingGraph, deadline: float) -> bool:
    return any_split(working, deadline) is not None


def _with_anchors(working: WorkingGraph, anchors: list[int]) -> WorkingGraph:
    """Return the graph with only these anchors. A group with none left gets no island."""
    group = np.full(working.nodes, FREE)
    kept, group[anchors] = np.unique(working.group[anchors], return_inverse=True)
    return replace(working, group=group, islands=len(kept)).anchored_pieces()


def _shrink(working: WorkingGraph, blocks: list[list[int]], deadline: float) -> list[int]:
    """Drop blocks of anchors while no split appears, or until the deadline."""
    step = len(blocks)
    try:
        while step > 1:
            step, first = (step + 1) // 2, 0
            while first < len(blocks):
                rest = blocks[:first] + blocks[first + step :]
                anchors = [node for block in rest for node in block]
                several = len(set(working.group[anchors])) > 1
                if several and not _has_split(_with_anchors(working, anchors), deadline):
                    blocks = rest
                else:
                    first += step
    except OutOfTime:
        pass
    return [node for block in blocks for node in block]


def _conflicting_anchors(working: WorkingGraph, deadline: float) -> list[int]:
    groups = [np.flatnonzero(working.group == k).tolist() for k in range(working.islands)]
    return _shrink(working, groups, deadline)


def _explain_crossing(working: WorkingGraph, deadline: float) -> str:
    anchors = _shrink(working, [[a] for a in _conflicting_anchors(working, deadline)], deadline)
    members: dict[int, list[int]] = {}
    for node in anchors:
        members.setdefault(int(working.group[node]), []).extend(working.members[node])
    parts = "; ".join(f"group {k + 1} holds {messages.buses(members[k])}" for k in sorted(members))
    return (
        f"{messages.groups(members).capitalize()} conflict: they cannot all be connected without "
        f"sharing a bus ({parts}). Move one of those buses to another group, or merge groups."
    )


def _explain_missing_load(working: WorkingGraph, deadline: float) -> str:
    groups = set(working.group[_conflicting_anchors(working, deadline)].tolist())
    return (
        f"The load rule cannot be met: {messages.groups(groups)} cannot each have a connected "
        "island with a load bus. Merge two of them, or leave one out."
    )


def _explain_size(working: WorkingGraph, deadline: float) -> str:
    possible, impossible = 1, working.min_size
    try:
        while impossible - possible > 1:
            middle = (possible + impossible) // 2
            if _has_split(replace(working, min_size=middle), deadline):
                possible = middle
            else:
                impossible = middle
    except OutOfTime:
        pass
    return (
        f"The size rule cannot be met: no connected split gives every island {impossible} buses. "
        f"Lower the minimum island size to {possible}, for which a split exists."
    )


def _split_deadline(deadline: float, ways: int) -> float:
    """Return the deadline for the first of `ways` equal shares of the time left."""
    now = time.monotonic()
    return now + (deadline - now) / ways


def _listed(items: Sequence[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def _conflicting_rules(
    rules: list[Rule], graph_with: GraphWithRules, deadline: float
) -> list[Rule]:
    """Drop rules while no split appears, or until the deadline."""
    with suppress(OutOfTime):
        for rule in rules[:]:
            rest = [other for other in rules if other is not rule]
            if rest and any_split(graph_with(rest), deadline) is None:
                rules = rest
    return rules


def _nearest_limit(
    rule: Rule, others: list[Rule], graph_with: GraphWithRules, deadline: float
) -> str | None:
    """Describe the nearest limit of `rule` that can be met together with `others`.

    This tightens the limit until no split meets it. Each split found may already meet a much
    tighter one, which saves solves.
    """

    def eased(by: float) -> Rule:
        return rule.eased(by) or rule

    def meets(labels: np.ndarray, by: float) -> bool:
        inside = labels[None, :, None] == np.arange(labels.max() + 1)
        return not graph_with([eased(by)]).operating.excess(inside).any()

    def steps_for(labels: np.ndarray, most: int) -> int:
        return bisect_left(range(most), True, key=lambda steps: meets(labels, steps * step))

    try:
        first = any_split(graph_with(others), deadline)
    except OutOfTime:
        return None
    if first is None or (enough := next((by for by in DECADES if meets(first, by)), None)) is None:
        return None
    step = max(min(0.01, enough / 1e4), enough / 1e12)
    refused, best = 0, steps_for(first, round(enough / step))
    with suppress(OutOfTime):
        bisecting = True
        while best - refused > 1:
            # A limit that only just fails is slow to disprove, so only one such limit is tried.
            asked = (refused + best) // 2 if bisecting else best - 1
            labels = any_split(graph_with([*others, eased(asked * step)]), deadline)
            bisecting = labels is not None
            refused, best = (asked, best) if labels is None else (refused, steps_for(labels, asked))
    found = "that can be met" if best - refused <= 1 else "found before the time ran out"
    return f"The nearest limit {found} is {eased(best * step)}."
