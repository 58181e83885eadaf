"""The rows of the rule table as the search holds them, and how far a split is from meeting them."""

from typing import NamedTuple

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.repair.state import Search, kernel
from pace_pl.islanding.rule_table import COUNTING

ROW = np.dtype([(name, "f8") for name in ("least", "most", "price", "lacking")])


class Bounds(NamedTuple):
    """Each row is scaled so that a typical free node's amount is 1."""

    rows: np.ndarray  # (R,) ROW
    amounts: np.ndarray  # (N, R)
    totals: np.ndarray  # (K, R) in each island now
    parts: np.ndarray  # (2N, R) in the subtree under each node, then in what would leave with it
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


@kernel
def outside(b: Bounds, row: int, total: float) -> float:
    least, most = b.rows[row].least, b.rows[row].most
    return least - total if total < least else total - most if total > most else 0.0


@kernel
def change(b: Bounds, row: int, amount: float, giver: int, taker: int) -> float:
    """How much further a row is from being met once `amount` has passed between two islands."""
    left, joined = b.totals[giver, row], b.totals[taker, row]
    after = outside(b, row, left - amount) + outside(b, row, joined + amount)
    return after - outside(b, row, left) - outside(b, row, joined)


@kernel
def judge(s: Search, b: Bounds) -> tuple[float, float]:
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
            b.rows[row].lacking += outside(b, row, b.totals[island, row])
        lacking += b.rows[row].lacking
    s.run[0].work += len(s.nodes)
    return lacking, cut / 2
