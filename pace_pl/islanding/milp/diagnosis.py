"""Why no split exists: lift one rule or group at a time, and see when a split appears."""

from dataclasses import replace

import numpy as np

from pace_pl.errors import InfeasibleError
from pace_pl.islanding import wording
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.milp.branching import BranchAndCut
from pace_pl.islanding.milp.relaxation import OutOfTime, check_clock
from pace_pl.islanding.presolve.rules import reduce_fully

UNDECIDED = "The time ran out before a cause was found. Raise the time limit."


def diagnose(physical: WorkingGraph, deadline: float) -> str | None:
    """Name a cause and a fix, given a graph with one node for each bus. None if a split exists."""
    any_size = replace(physical, min_size=1)
    connected = replace(any_size, is_load=np.ones(physical.nodes, dtype=bool))
    try:
        if not _has_split(connected, deadline):
            return _crossing(connected, deadline)
        if not _has_split(any_size, deadline):
            return _unloaded(any_size, deadline)
        if not _has_split(physical, deadline):
            return _too_small(physical, deadline)
    except OutOfTime:
        return UNDECIDED
    return None


def any_split(working: WorkingGraph, deadline: float) -> np.ndarray | None:
    """A feasible labelling, or None if there is none. Raises OutOfTime at the deadline."""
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
    """The graph with every other anchor set free. A group with none left has no island."""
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


def _crossing(working: WorkingGraph, deadline: float) -> str:
    anchors = _shrink(working, [[a] for a in _conflicting_anchors(working, deadline)], deadline)
    members: dict[int, list[int]] = {}
    for node in anchors:
        members.setdefault(int(working.group[node]), []).extend(working.members[node])
    parts = "; ".join(f"group {k + 1} holds {wording.buses(members[k])}" for k in sorted(members))
    return (
        f"{wording.groups(members).capitalize()} conflict: they cannot all be connected without "
        f"sharing a bus ({parts}). Move one of those buses to another group, or merge groups."
    )


def _unloaded(working: WorkingGraph, deadline: float) -> str:
    groups = set(working.group[_conflicting_anchors(working, deadline)].tolist())
    return (
        f"The load rule cannot be met: {wording.groups(groups)} cannot each have a connected "
        "island with a load bus. Merge two of them, or leave one out."
    )


def _too_small(working: WorkingGraph, deadline: float) -> str:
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
