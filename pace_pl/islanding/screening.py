"""Quick proofs that no split exists, made before any solver runs."""

from collections.abc import Collection, Sequence
from itertools import combinations, pairwise

import numpy as np

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.model import Groups
from pace_pl.islanding import messages
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.rules import KeepClosed, MustOpen, Rule


def reachable(working: WorkingGraph, island: int) -> np.ndarray:
    """Mark the nodes that the island's first anchor reaches without crossing another group."""
    allowed = np.isin(working.group, (FREE, island))
    component = working.components(allowed[working.edges].all(axis=1))
    return component == component[np.argmax(working.group == island)]


def screen(working: WorkingGraph) -> None:
    """Raise InfeasibleError if counting or reachability alone rules out every split."""
    _screen_pieces(working)
    _screen_totals(working)
    for island in range(working.islands):
        _screen_island(working, island)


def screen_rows(working: WorkingGraph, reach: np.ndarray | None = None) -> None:
    """Raise InfeasibleError if an island breaks an operating row whichever nodes it takes.

    `reach`, (N, K), marks the nodes that each island may hold.
    """
    rows = working.binding
    if not len(rows):
        return
    if reach is None:
        reach = np.column_stack([reachable(working, k) for k in range(working.islands)])
    held = working.group[:, None] == np.arange(working.islands)
    for row, island in np.argwhere(rows.missed(*rows.span(held, reach & ~held))):
        raise InfeasibleError(
            f"No split exists: the island of {messages.groups([island])} breaks the rule "
            f"{rows.names[row]!r}, whichever buses it takes. Ease or drop the rule."
        )


def screen_pairs(rules: Sequence[Rule], groups: Groups, untouched: Collection[int]) -> None:
    """Raise InfeasibleError if closed pairs join two groups, or join a pair that must open."""
    closed, opened = (
        [pair for rule in rules if isinstance(rule, kind) for pair in rule.pairs]
        for kind in (KeepClosed, MustOpen)
    )
    if not closed + opened:
        return
    import networkx as nx

    for a, b in closed + opened:
        if a in untouched or b in untouched:
            raise InputError(
                f"The pair {a}-{b} has a bus in a piece of the grid that holds no group, and so is "
                "not split. Drop the pair, or give that piece a group."
            )
    hubs = [(index,) for index in range(len(groups))]  # one node for each group, unlike any bus
    ties = nx.Graph([*closed, *((hub, bus) for hub in hubs for bus in groups[hub[0]])])
    apart: list[tuple] = [*combinations(hubs, 2), *opened]
    for a, b in apart:
        if a in ties and b in ties and nx.has_path(ties, a, b):
            path = nx.shortest_path(ties, a, b)
            kept = [f"{i}-{j}" for i, j in pairwise(path) if i not in hubs and j not in hubs]
            held = [node[0] for node in path if node in hubs]
            if a in hubs:
                raise InfeasibleError(
                    f"No split exists: keeping {', '.join(kept)} closed joins "
                    f"{messages.groups(held)}. Let one such pair open, or merge the groups."
                )
            causes = [f"keeping {', '.join(kept)} closed"] * bool(kept)
            causes += [messages.groups([index]) for index in held]
            raise InfeasibleError(
                f"No split exists: {a}-{b} must open, but its buses are held together by "
                f"{' and '.join(causes)}. Drop one of these."
            )


def _screen_pieces(working: WorkingGraph) -> None:
    piece = working.components(np.ones(len(working.edges), dtype=bool))
    for island in range(working.islands):
        anchors = np.flatnonzero(working.group == island)
        for node in anchors[piece[anchors] != piece[anchors[0]]]:
            raise InfeasibleError(
                f"No split exists: the grid is already in pieces, and {messages.groups([island])} "
                f"has bus {working.members[anchors[0]][0]} in one and bus "
                f"{working.members[node][0]} in another. Make a group for each piece."
            )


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
            f"{messages.groups(unloaded)}, and the grid has only {spare} outside the groups. "
            "Use fewer groups."
        )


def _screen_island(working: WorkingGraph, island: int) -> None:
    reach = reachable(working, island)
    anchors = np.flatnonzero(working.group == island)
    stranded = [bus for node in anchors[~reach[anchors]] for bus in working.members[node]]
    size = int(working.sizes[reach].sum())
    if stranded:
        cause = f"cannot join bus {working.members[anchors[0]][0]} to {messages.buses(stranded)}"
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
    if not blocking:
        raise InputError(
            f"The grid is already in pieces, and {messages.groups([island])} {cause} in its piece. "
            "Leave the group out, and that piece stays as it is."
        )
    raise InfeasibleError(
        f"No split exists: {messages.groups([island])} {cause} without passing through "
        f"{messages.groups(blocking)}. {fix}"
    )
