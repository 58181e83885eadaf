"""Tabu search under operating rules. It has the moves of `balancing`, and a price for each row."""

import numpy as np

from pace_pl.islanding.repair.balancing import ANCHORS, PRICE_STEP, move_part, total_parts
from pace_pl.islanding.repair.bounds import Bounds, change, judge
from pace_pl.islanding.repair.state import NONE, TOLERANCE, Search, kernel, uniform

PATIENCE = 12  # moves without a better split


@kernel
def trade(s: Search, b: Bounds, polish: bool) -> tuple[float, float]:
    """Leave the best split met, and return its standing. Without `polish`, the first feasible."""
    for node in s.nodes:
        node.frozen_until = 0
    price = 0.1 + 2 * uniform(s.run)
    for row in b.rows:
        row.price = price
    least = best_cut = np.inf
    step = improved = 0
    while step - improved < PATIENCE and (polish or least > 0):
        step += 1
        lacking, cut = judge(s, b)
        if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
            least, best_cut, improved = lacking, cut, step
            for node in s.nodes:
                node.kept = node.label
        for row in b.rows:
            if row.lacking > 0:
                row.price *= PRICE_STEP if row.price < 1e3 else 1.0
            elif lacking == 0:
                row.price /= PRICE_STEP
        total_parts(s)
        _total_amounts(s, b)
        index, island = _best_trade(s, b, step, lacking, np.inf if least > 0 else best_cut - cut)
        if index != NONE:
            s.nodes[index].frozen_until = step + 2 + int(6 * uniform(s.run))
            move_part(s, index, island)
    for node in s.nodes:
        node.label = node.kept
    return least, best_cut


@kernel
def _total_amounts(s: Search, b: Bounds) -> None:
    """Sum the rows up the depth-first trees that `total_parts` has just grown."""
    count = len(s.nodes)
    for index in range(count):
        for row in range(len(b.rows)):
            b.parts[index, row] = b.parts[count + index, row] = b.amounts[index, row]
    for slot in range(count - 1, 0, -1):
        child = s.queue[slot]
        parent = s.nodes[child].via
        if parent != NONE:
            hangs = s.nodes[child].low >= s.nodes[parent].slot
            for row in range(len(b.rows)):
                b.parts[parent, row] += b.parts[child, row]
                b.parts[count + parent, row] += hangs * b.parts[child, row]


@kernel
def _best_trade(s: Search, b: Bounds, step: int, lacking: float, room: float) -> tuple[int, int]:
    """The cheapest move at today's prices. One to a feasible cut within `room` comes before all."""
    best, chosen, target, count = np.inf, NONE, NONE, len(s.nodes)
    for index in range(count):
        node = s.nodes[index]
        if s.table[count + index, ANCHORS]:
            continue
        for a in range(node.first, node.stop):
            island = s.nodes[s.arcs[a].head].label
            if island == node.label:
                continue
            rise = s.table[count + index, node.label] - s.table[count + index, island]
            after, fine = lacking, 0.0
            for row in range(len(b.rows)):
                further = change(b, row, b.parts[count + index, row], node.label, island)
                after += further
                fine += further * b.rows[row].price
            cost = rise + fine * (0.5 + uniform(s.run))
            if after < TOLERANCE and rise < room - 1e3 * TOLERANCE:
                room, best, chosen, target = rise, -np.inf, index, island
            elif cost < best and node.frozen_until <= step:
                best, chosen, target = cost, index, island
    return chosen, target
