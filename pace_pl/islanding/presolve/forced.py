"""Presolve's rules 2 to 4, which hold in every feasible split: dead ends, forced nodes, ties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pace_pl.errors import InfeasibleError
from pace_pl.islanding import messages
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.screening import reachable, screen, screen_rows


def merge_dead_ends(working: WorkingGraph) -> WorkingGraph:
    """Merge each part that has no anchor into the one node that joins it to the rest."""
    anchored = working.group != FREE
    tree = _depth_first(working, np.ones(working.nodes, dtype=bool), int(anchored.argmax()))
    anchors_below = tree.subtree_totals(anchored)
    leader = list(range(working.nodes))
    for node in tree.order[1:]:
        above = tree.parent[node]
        if leader[above] != above or (tree.hangs[node] and anchors_below[node] == 0):
            leader[node] = leader[above]
    return working.contract(np.array(leader))


def anchor_forced_nodes(working: WorkingGraph) -> WorkingGraph:
    """Anchor each node that only one island reaches, or that one island cannot do without."""
    try:
        screen(working)
    except InfeasibleError as error:
        raise InfeasibleError(
            f"{error} (Each group is counted here with the buses that presolve gave it.)"
        ) from None
    reach = np.column_stack([reachable(working, k) for k in range(working.islands)])
    screen_rows(working, reach)
    needed, barred = _decided_by_rows(working, reach)
    allowed = reach & ~barred
    for node in np.flatnonzero(~allowed.any(axis=1)):
        raise InfeasibleError(
            f"No split exists: no island can take {messages.buses(working.members[node])} and "
            "meet the operating rules. Ease or drop one of them."
        )
    forced = needed | (allowed & (allowed.sum(axis=1, keepdims=True) == 1))
    for island in range(working.islands):
        forced[:, island] |= _indispensable(working, island, reach[:, island])
    for node in np.flatnonzero(forced.sum(axis=1) > 1):
        raise InfeasibleError(
            f"No split exists: {messages.groups(np.flatnonzero(forced[node]))} each need "
            f"{messages.buses(working.members[node])} to be connected, loaded and large enough"
            f"{', and to meet the operating rules' if needed[node].any() else ''}. "
            "Merge those groups, or change their members."
        )
    group = np.where(forced.any(axis=1), forced.argmax(axis=1), FREE)
    tails, heads = group[working.edges].T
    touching = working.components((tails == heads) & (tails != FREE))
    return replace(working, group=group).contract(touching)


def merge_tied(working: WorkingGraph) -> WorkingGraph:
    """Merge two adjacent nodes if a row counts only them, and no island may hold just one."""
    rows = working.binding
    pairs = rows[np.count_nonzero(rows.amounts, axis=1) == 2]
    ends = np.nonzero(pairs.amounts)[1].reshape(-1, 2)
    # If the two are apart, each is alone in an island. So it is enough that one breaks the row.
    tied = pairs.outside(np.take_along_axis(pairs.amounts, ends, axis=1)).any(axis=1)
    code = [working.nodes, 1]
    kept = np.isin(working.edges @ code, ends[tied] @ code)
    if not kept.any():
        return working
    part = working.components(kept)
    merged = working.contract(part)
    anchors = working.group != FREE
    # A tie between two groups leaves no split. The row stays, for the solvers to find that.
    agree = merged.group[merged.nodes_holding(working)][anchors] == working.group[anchors]
    return merged if agree.all() else working


def _decided_by_rows(working: WorkingGraph, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the free nodes that each island needs to meet its rows, and those that break one."""
    rows, held = working.binding, working.group[:, None] == np.arange(working.islands)
    optional = reach & ~held
    lowest, highest = rows.span(held, optional)
    amounts = rows.amounts.T[:, :, None]
    loss, gain = amounts.clip(max=0), amounts.clip(min=0)
    without = rows.missed(lowest - loss, highest - gain).any(axis=1)
    within = rows.missed(lowest + gain, highest + loss).any(axis=1)
    return optional & without, optional & within


def _indispensable(working: WorkingGraph, island: int, reach: np.ndarray) -> np.ndarray:
    """Mark the nodes without which the island loses an anchor, every load or its least size."""
    anchors = working.group == island
    tree = _depth_first(working, reach, int(anchors.argmax()))
    needs = (anchors, anchors.sum()), (working.is_load, 1), (working.sizes, working.min_size)
    short = [amount[reach].sum() - tree.lost_with(amount) < least for amount, least in needs]
    return reach & np.any(short, axis=0)


class _Tree(NamedTuple):
    """Hold a depth-first tree. A node `hangs` if only its parent joins its subtree to the root."""

    order: list[int]
    parent: list[int]
    hangs: list[bool]

    def subtree_totals(self, amounts: np.ndarray) -> np.ndarray:
        totals = amounts.astype(np.int64).tolist()
        for node in self.order[:0:-1]:
            totals[self.parent[node]] += totals[node]
        return np.array(totals)

    def lost_with(self, amounts: np.ndarray) -> np.ndarray:
        """For each node, return the amount that the root no longer reaches without that node."""
        lost = amounts.astype(np.int64)
        hanging = np.flatnonzero(self.hangs)
        np.add.at(lost, np.array(self.parent)[hanging], self.subtree_totals(amounts)[hanging])
        return lost


def _depth_first(working: WorkingGraph, inside: np.ndarray, root: int) -> _Tree:
    edges = working.edges[inside[working.edges].all(axis=1)]
    links = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(working.nodes,) * 2)
    order, parent = (part.tolist() for part in csgraph.depth_first_order(links + links.T, root))
    position = np.zeros(working.nodes, dtype=np.int64)
    position[order] = np.arange(len(order))
    earliest = position.copy()
    np.minimum.at(earliest, edges, position[edges[:, ::-1]])
    low, hangs = earliest.tolist(), [False] * working.nodes
    for node in order[:0:-1]:
        hangs[node] = low[node] >= position[parent[node]]
        low[parent[node]] = min(low[parent[node]], low[node])
    return _Tree(order, parent, hangs)
