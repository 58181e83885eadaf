"""The order of moves for one sample under operating rules.

A rule can ask for a split far from the least cut, beyond the reach of moves along the border. So
an attempt pins nodes to other islands, as if they were anchors, and cuts afresh around them. It
then frees them, and `trade` settles the rest.
"""

import numpy as np
from numba import njit

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.repair.bounds import Bounds, change, judge
from pace_pl.islanding.repair.driver import connect
from pace_pl.islanding.repair.state import (
    NONE,
    OPTIONS,
    TOLERANCE,
    ZERO,
    Search,
    absorb_strays,
    kernel,
    new_mark,
    uniform,
)
from pace_pl.islanding.repair.trading import trade

FRESH_SHARE = 0.4  # of attempts may recut the whole graph; the others only a ball around each pin
MOST_PINS = 4  # in one attempt, and two more for each broken row
IDLE_PULL = 1e-3  # the chance of a pin that mends nothing, against 1 for a typical one that does


@njit(cache=True, nogil=True, **OPTIONS | {"no_rewrites": False})
def steer_row(
    s: Search, b: Bounds, starts: np.ndarray, labels: np.ndarray, seed: int, budgets: np.ndarray
) -> None:
    """Leave in `labels` the best split found from `starts`, which ignore the operating rules.

    New attempts start for about `budgets[0]` visits to nodes, or `budgets[1]` while no split is
    feasible. The last start is the least cut known. If it is feasible, there is nothing to add.
    """
    s.run[0].random, s.run[0].work = seed, 0
    least = best_cut = np.inf
    attempt, settled = ZERO, False
    while attempt < len(starts) or (
        not settled and least < np.inf and s.run[0].work < budgets[int(least > 0)]
    ):
        given = attempt < len(starts)
        for index in range(len(labels)):
            s.nodes[index].label = starts[-1 - attempt, index] if given else labels[index]
        if absorb_strays(s) if given else _displace(s, b):
            settled |= attempt == 0 and judge(s, b)[0] == 0
            lacking, cut = trade(s, b, budgets[0] > 0)
            if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
                least, best_cut = lacking, cut
                for index in range(len(labels)):
                    labels[index] = s.nodes[index].label
        attempt += 1


@kernel
def _displace(s: Search, b: Bounds) -> bool:
    """Pin nodes, one after another while a row is broken. False if no connected split results."""
    everywhere = uniform(s.run) < FRESH_SHARE
    pins, connected = 1 + int(MOST_PINS * uniform(s.run)), True
    judge(s, b)
    for row in b.rows:
        pins += 2 * (row.lacking > 0)
    for _ in range(pins):
        index, island = _choose_pin(s, b)
        if index == NONE:
            break
        s.nodes[index].group = s.nodes[index].label = island
        s.islands[island].anchors += 1
        _mark_ball(s, index)
        connected = connect(s, everywhere)
        if not connected or judge(s, b)[0] == 0:
            break
    for index in range(len(s.nodes)):
        if s.nodes[index].group != b.group[index]:
            s.islands[s.nodes[index].group].anchors -= 1
            s.nodes[index].group = FREE
    return connected


@kernel
def _choose_pin(s: Search, b: Bounds) -> tuple[int, int]:
    """A node and an island that can reach it, drawn by what the move mends and by its nearness."""
    nodes, total, chosen, target = s.nodes, 0.0, NONE, NONE
    fading = 0.2 + 0.8 * uniform(s.run)
    for island in range(len(s.islands)):
        mark, done, count = new_mark(s.run), 0, 0
        for index in range(len(nodes)):
            if nodes[index].label == island:
                nodes[index].mark, nodes[index].distance, s.queue[count] = mark, 1.0, index
                count += 1
        while done < count:
            at = s.queue[done]
            node = nodes[at]
            done += 1
            if node.label != island:
                mended = 0.0
                for row in range(len(b.rows)):
                    mended -= change(b, row, b.amounts[at, row], node.label, island)
                chance = node.distance * (mended if mended > IDLE_PULL else IDLE_PULL)
                total += chance
                if total * uniform(s.run) <= chance:
                    chosen, target = at, island
            for a in range(node.first, node.stop):
                other = nodes[s.arcs[a].head]
                if other.mark != mark and other.group == FREE:
                    other.mark, other.distance = mark, node.distance * fading
                    s.queue[count] = s.arcs[a].head
                    count += 1
        s.run[0].work += len(nodes)
    return chosen, target


@kernel
def _mark_ball(s: Search, centre: int) -> None:
    """Make a random number of the nodes nearest to `centre` the region to cut afresh."""
    nodes, mark = s.nodes, new_mark(s.run)
    for node in nodes:
        node.near = 0
    reach = 3 + len(nodes) * uniform(s.run) * uniform(s.run) * uniform(s.run)
    nodes[centre].mark, s.queue[0] = mark, centre
    done, count = 0, 1
    while done < count and done < reach:
        node = nodes[s.queue[done]]
        node.near = node.group == FREE
        done += 1
        for a in range(node.first, node.stop):
            if nodes[s.arcs[a].head].mark != mark:
                nodes[s.arcs[a].head].mark = mark
                s.queue[count] = s.arcs[a].head
                count += 1
