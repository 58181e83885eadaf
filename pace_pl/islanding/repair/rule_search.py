"""The search from one sample under operating rules.

A rule can require a split far from the least cut, which moves along the border cannot reach. So
each attempt pins some nodes to other islands, as if they were anchors, and cuts again around them.
It then frees them, and the tabu search `trade` does the rest.
"""

from typing import NamedTuple

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.repair.balancing import ANCHORS, PRICE_STEP, move_part, total_parts
from pace_pl.islanding.repair.local_search import connect
from pace_pl.islanding.repair.state import (
    NONE,
    OPTIONS,
    TOLERANCE,
    ZERO,
    Search,
    absorb_strays,
    inner_kernel,
    new_mark,
    uniform,
)
from pace_pl.islanding.rule_table import COUNTING
from pace_pl.kernels import kernel

FRESH_SHARE = 0.4  # the share of attempts that recut the whole graph, not only near each pin
MOST_PINS = 4  # the most pins in one attempt, plus two for each broken row
BASE_PIN_WEIGHT = 1e-3  # the weight of a pin that mends nothing; a typical useful one has 1
PATIENCE = 12  # tabu moves without a better split

ROW = np.dtype([(name, "f8") for name in ("least", "most", "price", "lacking")])


class Bounds(NamedTuple):
    """Hold the rows of the rule table, each scaled so that a typical free node's amount is 1."""

    rows: np.ndarray  # (R,) ROW
    amounts: np.ndarray  # (N, R)
    totals: np.ndarray  # (K, R) each island's present totals
    parts: np.ndarray  # (2N, R) the totals of each node's subtree, then of what would move with it
    group: np.ndarray  # (N,) the true groups, while the search pins further nodes


def new_bounds(working: WorkingGraph) -> Bounds:
    table = working.rules[[COUNTING.index("size"), COUNTING.index("load")]] + working.binding
    free = np.abs(table.amounts[:, working.group == FREE])
    unit = free.sum(axis=1) / np.count_nonzero(free, axis=1).clip(1)
    unit[unit == 0] = 1.0
    rows = np.zeros(len(table), ROW)
    # Half the tolerance, so that a split accepted here is accepted however its totals are summed.
    rows["least"] = (table.least - table.tolerance / 2) / unit
    rows["most"] = (table.most + table.tolerance / 2) / unit
    totals, parts = (np.zeros((n, len(table))) for n in (working.islands, 2 * working.nodes))
    amounts = np.ascontiguousarray(table.amounts.T / unit)
    return Bounds(rows, amounts, totals, parts, np.array(working.group, dtype=np.int64))


@inner_kernel
def _distance_outside(b: Bounds, row: int, total: float) -> float:
    least, most = b.rows[row].least, b.rows[row].most
    return least - total if total < least else total - most if total > most else 0.0


@inner_kernel
def _distance_change(b: Bounds, row: int, amount: float, giver: int, taker: int) -> float:
    """Return how much further a row is from being met if `amount` moves between two islands."""
    left, joined = b.totals[giver, row], b.totals[taker, row]
    after = _distance_outside(b, row, left - amount) + _distance_outside(b, row, joined + amount)
    return after - _distance_outside(b, row, left) - _distance_outside(b, row, joined)


@inner_kernel
def measure_rules(s: Search, b: Bounds) -> tuple[float, float]:
    """Total each row over each island. Return the distance from meeting them all, and the cut."""
    for island in range(len(s.islands)):
        for row in range(len(b.rows)):
            b.totals[island, row] = 0.0
    cut = lacking = 0.0
    for index in range(len(s.nodes)):
        node = s.nodes[index]
        for row in range(len(b.rows)):
            b.totals[node.label, row] += b.amounts[index, row]
        for a in range(node.first, node.stop):
            cut += s.arcs[a].weight * (s.nodes[s.arcs[a].head].label != node.label)
    for row in range(len(b.rows)):
        b.rows[row].lacking = 0.0
        for island in range(len(s.islands)):
            b.rows[row].lacking += _distance_outside(b, row, b.totals[island, row])
        lacking += b.rows[row].lacking
    s.run[0].work += len(s.nodes)
    return lacking, cut / 2


@kernel(nogil=True, **OPTIONS | {"no_rewrites": False})
def search_row_with_rules(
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
        if absorb_strays(s) if given else _pin_and_recut(s, b):
            settled |= attempt == 0 and measure_rules(s, b)[0] == 0
            lacking, cut = trade(s, b, budgets[0] > 0)
            if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
                least, best_cut = lacking, cut
                for index in range(len(labels)):
                    labels[index] = s.nodes[index].label
        attempt += 1


@inner_kernel
def _pin_and_recut(s: Search, b: Bounds) -> bool:
    """Pin nodes one by one while a row is broken. Return False if no connected split results."""
    everywhere = uniform(s.run) < FRESH_SHARE
    pins, connected = 1 + int(MOST_PINS * uniform(s.run)), True
    measure_rules(s, b)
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
        if not connected or measure_rules(s, b)[0] == 0:
            break
    for index in range(len(s.nodes)):
        if s.nodes[index].group != b.group[index]:
            s.islands[s.nodes[index].group].anchors -= 1
            s.nodes[index].group = FREE
    return connected


@inner_kernel
def _choose_pin(s: Search, b: Bounds) -> tuple[int, int]:
    """Draw a node and an island that can reach it, favouring near nodes that mend the most."""
    nodes, total, chosen, target = s.nodes, 0.0, NONE, NONE
    decay = 0.2 + 0.8 * uniform(s.run)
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
                    mended -= _distance_change(b, row, b.amounts[at, row], node.label, island)
                chance = node.distance * (mended if mended > BASE_PIN_WEIGHT else BASE_PIN_WEIGHT)
                total += chance
                if total * uniform(s.run) <= chance:
                    chosen, target = at, island
            for a in range(node.first, node.stop):
                other = nodes[s.arcs[a].head]
                if other.mark != mark and other.group == FREE:
                    other.mark, other.distance = mark, node.distance * decay
                    s.queue[count] = s.arcs[a].head
                    count += 1
        s.run[0].work += len(nodes)
    return chosen, target


@inner_kernel
def _mark_ball(s: Search, centre: int) -> None:
    """Choose the region to cut again: a random number of the nodes nearest to `centre`."""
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


@inner_kernel
def trade(s: Search, b: Bounds, polish: bool) -> tuple[float, float]:
    """Run a tabu search with the moves of `balancing`, and a price for each row.

    Leave the labels at the best split found, and return its distance from the rules and its cut.
    Without `polish`, stop at the first feasible split.
    """
    for node in s.nodes:
        node.frozen_until = 0
    price = 0.1 + 2 * uniform(s.run)
    for row in b.rows:
        row.price = price
    least = best_cut = np.inf
    step = improved = 0
    while step - improved < PATIENCE and (polish or least > 0):
        step += 1
        lacking, cut = measure_rules(s, b)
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


@inner_kernel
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


@inner_kernel
def _best_trade(s: Search, b: Bounds, step: int, lacking: float, room: float) -> tuple[int, int]:
    """Return the cheapest move at the present prices.

    A move that gives a feasible split, and raises the cut by less than `room`, always wins.
    """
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
            after, penalty = lacking, 0.0
            for row in range(len(b.rows)):
                further = _distance_change(b, row, b.parts[count + index, row], node.label, island)
                after += further
                penalty += further * b.rows[row].price
            cost = rise + penalty * (0.5 + uniform(s.run))
            if after < TOLERANCE and rise < room - 1e3 * TOLERANCE:
                room, best, chosen, target = rise, -np.inf, index, island
            elif cost < best and node.frozen_until <= step:
                best, chosen, target = cost, index, island
    return chosen, target
