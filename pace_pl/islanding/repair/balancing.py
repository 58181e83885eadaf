"""Tabu search that keeps every island connected, for when the size or load rule binds.

A move hands one node to a neighbouring island, with its *part*: the nodes that reach the
island's root only through it. One depth-first search prices every move. Row i of `table` totals
the subtree under node i, and row N + i its part. Column k is the weight of their edges to island k.
"""

import numpy as np

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.repair.state import (
    NONE,
    TOLERANCE,
    Search,
    inner_kernel,
    measure,
    shortfall,
    uniform,
)

BUSES, LOADS, ANCHORS = -3, -2, -1  # the last columns of `table`
PRICE_STEP = 1.3
PATIENCE = 10  # moves without a better split


@inner_kernel
def rebalance(s: Search) -> tuple[float, float]:
    """Leave the labels at the best split found, and return its shortfall and cut.

    The price of a missing bus rises while one is missing and falls otherwise, so the search
    keeps crossing between feasible and infeasible splits.
    """
    for node in s.nodes:
        node.frozen_until = 0
    least = best_cut = np.inf
    price = 0.1 + uniform(s.run)
    step = improved = 0
    while step - improved < PATIENCE:
        step += 1
        lacking, cut = measure(s)
        if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
            least, best_cut, improved = lacking, cut, step
            for node in s.nodes:
                node.kept = node.label
        price *= (PRICE_STEP if price < 1e3 else 1.0) if lacking else 1 / PRICE_STEP
        total_parts(s)
        index, island = _best_move(s, price, step)
        if index != NONE:
            s.nodes[index].frozen_until = step + 2 + int(6 * uniform(s.run))
            move_part(s, index, island)
    for node in s.nodes:
        node.label = node.kept
    return least, best_cut


@inner_kernel
def total_parts(s: Search) -> None:
    """Fill `table` by one depth-first search of each island."""
    nodes, table, count = s.nodes, s.table, len(s.nodes)
    for index in range(count):
        node = nodes[index]
        node.slot, node.cursor = NONE, node.first
        for column in range(table.shape[1]):
            table[index, column] = 0.0
        table[index, BUSES], table[index, LOADS] = node.size, node.load
        table[index, ANCHORS] = node.group != FREE
        for a in range(node.first, node.stop):
            table[index, nodes[s.arcs[a].head].label] += s.arcs[a].weight
        for column in range(table.shape[1]):
            table[count + index, column] = table[index, column]
    clock = 0
    for island in s.islands:
        at = island.root
        nodes[at].via = NONE
        while at != NONE:
            node = nodes[at]
            if node.slot == NONE:
                node.slot = node.low = clock
                s.queue[clock] = at
                clock += 1
            if node.cursor == node.stop:
                if node.via != NONE:
                    _add_to_parent(s, at)
                at = node.via
                continue
            head = s.arcs[node.cursor].head
            node.cursor += 1
            if nodes[head].label == node.label:
                if nodes[head].slot == NONE:
                    nodes[head].via, at = at, head
                elif nodes[head].slot < node.low:
                    node.low = nodes[head].slot
    s.run[0].work += 4 * count


@inner_kernel
def _add_to_parent(s: Search, child: int) -> None:
    node, table = s.nodes[child], s.table
    parent, leaving = s.nodes[node.via], len(s.nodes) + node.via
    hangs = node.low >= parent.slot
    for column in range(table.shape[1]):
        table[node.via, column] += table[child, column]
        table[leaving, column] += hangs * table[child, column]
    if hangs:  # edges inside the part are not cut when it leaves
        table[leaving, node.label] -= table[child, node.label]
        for a in range(parent.first, parent.stop):
            other = s.nodes[s.arcs[a].head]
            if other.label == node.label and other.slot >= node.slot:
                table[leaving, node.label] -= s.arcs[a].weight
    elif node.low < parent.low:
        parent.low = node.low


@inner_kernel
def _best_move(s: Search, price: float, step: int) -> tuple[int, int]:
    best, chosen, target, least = np.inf, NONE, NONE, s.run[0].min_size
    for index in range(len(s.nodes)):
        node, part = s.nodes[index], s.table[len(s.nodes) + index]
        if part[ANCHORS] or node.frozen_until > step:
            continue
        for a in range(node.first, node.stop):
            island = s.nodes[s.arcs[a].head].label
            if island == node.label:
                continue
            giver, taker = s.islands[node.label], s.islands[island]
            lacking = (
                shortfall(giver.size - part[BUSES], giver.loads - part[LOADS], least)
                + shortfall(taker.size + part[BUSES], taker.loads + part[LOADS], least)
                - shortfall(float(giver.size), float(giver.loads), least)
                - shortfall(float(taker.size), float(taker.loads), least)
            )
            cost = part[node.label] - part[island] + price * lacking * (0.5 + uniform(s.run))
            if cost < best:
                best, chosen, target = cost, index, island
    return chosen, target


@inner_kernel
def move_part(s: Search, index: int, island: int) -> None:
    """Relabel a node and the subtrees that hang on it, which follow it in depth-first order."""
    moved = s.nodes[index]
    former, moved.label = moved.label, island
    for slot in range(moved.slot + 1, len(s.nodes)):
        node = s.nodes[s.queue[slot]]
        if node.via == NONE or s.nodes[node.via].slot < moved.slot:
            break
        if node.low >= moved.slot if node.via == index else s.nodes[node.via].label != former:
            node.label = island
