"""Other good splits near the ones at hand, for when the best fails a check outside the rules."""

import heapq
from collections.abc import Iterator

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.violations import feasible


def alternatives(working: WorkingGraph, splits: np.ndarray) -> Iterator[np.ndarray]:
    """Feasible `splits` and those that moves across the border reach, the least cut known first.

    Where none of `splits` is feasible, the first is returned as it is.
    """
    queue: list[tuple[float, int, np.ndarray]] = []
    seen: set[bytes] = set()

    def offer(labellings: np.ndarray) -> None:
        for labels in labellings[feasible(working, labellings)].astype(np.int64):
            if labels.tobytes() not in seen:
                seen.add(labels.tobytes())
                heapq.heappush(queue, (round(float(working.cut(labels)), 9), len(seen), labels))

    offer(splits)
    if not queue:
        yield splits[0]
    while queue:
        labels = heapq.heappop(queue)[2]
        yield labels
        offer(np.array([labels, *_moves(working, labels)]))


def _moves(working: WorkingGraph, labels: np.ndarray) -> Iterator[np.ndarray]:
    """Each free border node moved across, with whatever it leaves cut off from every anchor."""
    tails, heads = working.edges.T
    nodes, across = np.r_[tails, heads], labels[np.r_[heads, tails]]
    movable = (working.group[nodes] == FREE) & (labels[nodes] != across)
    for node, island in np.unique(np.column_stack([nodes, across])[movable], axis=0):
        moved = labels.copy()
        moved[node] = island
        piece = working.components(moved[tails] == moved[heads])
        moved[~np.isin(piece, piece[working.group != FREE])] = island
        yield moved
