"""Quick proofs that no split exists, made before any solver runs."""

import numpy as np

from pace_pl.errors import InfeasibleError
from pace_pl.islanding import wording
from pace_pl.islanding.graph import FREE, WorkingGraph


def reachable(working: WorkingGraph, island: int) -> np.ndarray:
    """Mark the nodes that the island's first anchor reaches without crossing another group."""
    allowed = np.isin(working.group, (FREE, island))
    component = working.components(allowed[working.edges].all(axis=1))
    return component == component[np.argmax(working.group == island)]


def screen(working: WorkingGraph) -> None:
    """Raise InfeasibleError if counting or reachability alone rules out every split."""
    _screen_totals(working)
    for island in range(working.islands):
        _screen_island(working, island)


def _screen_totals(working: WorkingGraph) -> None:
    free = working.group == FREE
    anchored = working.group[~free]
    held = np.bincount(anchored, working.sizes[~free])
    needed = sum(max(int(size), working.min_size) for size in held)
    if needed > working.sizes.sum():
        raise InfeasibleError(
            f"No split exists: {working.islands} islands that hold their groups and have at "
            f"least {working.min_size} buses each need {needed} buses, and the grid has "
            f"{working.sizes.sum()}. Lower the minimum island size or use fewer groups."
        )
    unloaded = np.flatnonzero(np.bincount(anchored, working.is_load[~free]) == 0)
    spare = int(working.is_load[free].sum())
    if len(unloaded) > spare:
        raise InfeasibleError(
            f"No split exists: every island needs a load bus, there is none in "
            f"{wording.groups(unloaded)}, and the grid has only {spare} outside the groups. "
            "Use fewer groups."
        )


def _screen_island(working: WorkingGraph, island: int) -> None:
    reach = reachable(working, island)
    anchors = np.flatnonzero(working.group == island)
    stranded = [bus for node in anchors[~reach[anchors]] for bus in working.members[node]]
    size = int(working.sizes[reach].sum())
    if stranded:
        cause = f"cannot join bus {working.members[anchors[0]][0]} to {wording.buses(stranded)}"
        fix = "Move those buses to another group, or merge the groups."
    elif not working.is_load[reach].any():
        cause, fix = "reaches no load bus", "Merge the groups, or leave one out."
    elif size < working.min_size:
        cause = f"reaches only {size} of the {working.min_size} buses that an island needs"
        fix = "Lower the minimum island size, or merge the groups."
    else:
        return
    border = working.edges[reach[working.edges].sum(axis=1) == 1]
    blocking = set(working.group[border[~reach[border]]].tolist())
    raise InfeasibleError(
        f"No split exists: {wording.groups([island])} {cause} without passing through "
        f"{wording.groups(blocking)}. {fix}"
    )
