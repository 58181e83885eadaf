"""The order of moves for one sample: make it feasible, then try to better it."""

import numpy as np
from numba import njit

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.search.balancing import rebalance
from pace_pl.islanding.search.cutting import descend, recut
from pace_pl.islanding.search.routing import route
from pace_pl.islanding.search.state import (
    NONE,
    TOLERANCE,
    Search,
    absorb_strays,
    kernel,
    measure,
    new_mark,
    uniform,
)

ROUTING_ROUNDS = 40
PATIENCE = 15


@njit(cache=True, nogil=True, _nrt=False, error_model="numpy")
def search_rows(s: Search, labels: np.ndarray, seeds: np.ndarray, budget: int) -> None:
    """Repair each row of `labels` in place. No new attempt starts after `budget` node visits."""
    nodes = s.nodes
    for row in range(len(labels)):
        s.run[0].random, s.run[0].work = seeds[row], 0
        valid = True
        for index in range(len(nodes)):
            node = nodes[index]
            node.label = labels[row, index] if node.group == FREE else node.group
            valid &= node.label != NONE
        if not (valid and absorb_strays(s)):
            descend(s)
        _search(s, budget)
        for index in range(len(nodes)):
            labels[row, index] = nodes[index].best


@kernel
def _search(s: Search, budget: int) -> None:
    least = best_cut = np.inf
    if absorb_strays(s):
        least, best_cut = measure(s)
    for node in s.nodes:
        node.best = node.label
    fresh = True
    while fresh or s.run[0].work < budget:
        if (fresh or _loosen(s) or least > 0) and _mend(s, best_cut if least == 0 else np.inf):
            lacking, cut = measure(s)
            if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
                least, best_cut = lacking, cut
                for node in s.nodes:
                    node.best = node.label
        fresh = False
        for node in s.nodes:
            node.label = node.best
        s.run[0].work += len(s.nodes)


@kernel
def _loosen(s: Search) -> bool:
    """Cut a neighbourhood of the border afresh, ignoring the rules. False if nothing moves."""
    nodes, mark = s.nodes, new_mark(s.run)
    border = 0
    for index in range(len(nodes)):
        node = nodes[index]
        node.open = 0
        for a in range(node.first, node.stop):
            if nodes[s.arcs[a].head].label != node.label:
                s.queue[border] = index
                border += 1
                break
    s.queue[0] = s.queue[int(border * uniform(s.run))]
    nodes[s.queue[0]].mark = mark
    reach = 6 * (len(nodes) / 3) ** uniform(s.run)
    done, count = 0, 1
    while done < count and done < reach:
        node = nodes[s.queue[done]]
        node.open = node.group == FREE
        done += 1
        for a in range(node.first, node.stop):
            if nodes[s.arcs[a].head].mark != mark:
                nodes[s.arcs[a].head].mark = mark
                s.queue[count] = s.arcs[a].head
                count += 1
    return recut(s)


@kernel
def _mend(s: Search, to_beat: float) -> bool:
    """Connect every island, tighten the cut around the skeletons, and fill what falls short."""
    while True:
        if not route(s, ROUTING_ROUNDS):
            return False
        changed = recut(s)
        absorb_strays(s)
        if not changed:
            break
    lacking, cut = measure(s)
    if lacking > 0 and cut < to_beat:
        rebalance(s, PATIENCE)
    return True
