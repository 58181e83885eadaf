"""The search from one sample: make it feasible, then try to lower its cut."""

import numpy as np

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.repair.balancing import rebalance
from pace_pl.islanding.repair.min_cut import descend, recut
from pace_pl.islanding.repair.routing import route
from pace_pl.islanding.repair.state import (
    NONE,
    OPTIONS,
    TOLERANCE,
    ZERO,
    Search,
    absorb_strays,
    inner_kernel,
    measure,
    new_mark,
    uniform,
)
from pace_pl.kernels import kernel

# A search is *tight* once a lower cut has left an island short of buses or a load.
TIGHT_BUDGET = 4  # a tight search may work this many times longer
BAND_SHARE = 0.7  # the share of its regions that follow the whole border
SHAPE_SHARE = 0.7  # the share of samples that keep their own shape, not the unconstrained cut's


@kernel(nogil=True, **OPTIONS | {"no_rewrites": False})
def search_row(
    s: Search, labels: np.ndarray, seed: int, budget: int, balancing: bool | None
) -> None:
    """Repair `labels` in place. No new attempt starts after about `budget` visits to nodes.

    Attempt 0 only mends the sample. Attempt 1 cuts the whole graph again, and the others a
    random region of the best split. An attempt is kept if it has less shortfall, or less cut.
    Where `balancing` is None, Numba drops that branch and never compiles the tabu search.
    """
    s.run[0].random, s.run[0].work = seed, 0
    least, best_cut = _load(s, labels)
    attempt, tight = ZERO, np.False_
    while attempt < 1 + (budget > 0) or s.run[0].work < budget * (TIGHT_BUDGET if tight else 1):
        _choose_region(s, attempt, tight)
        if (recut(s) or attempt == 0 or least > 0) and connect(s, attempt > 0 and not tight):
            lacking, cut = measure(s)
            tight |= lacking > 0 and attempt > 0
            promising = least > 0 or (
                cut < best_cut and (attempt != 1 or uniform(s.run) > SHAPE_SHARE)
            )
            if balancing is not None and lacking > 0 and promising:
                lacking, cut = rebalance(s)
            if lacking < least or (lacking == least and cut < best_cut - TOLERANCE):
                least, best_cut = lacking, cut
                for index in range(len(labels)):
                    labels[index] = s.nodes[index].label
        for index in range(len(labels)):
            s.nodes[index].label = labels[index]
        attempt += 1


@inner_kernel
def _load(s: Search, labels: np.ndarray) -> tuple[float, float]:
    """Put the anchors in their islands, and descend from the sample.

    Leave the split to beat in `labels`, and return its shortfall and cut.
    """
    valid = True
    for index in range(len(labels)):
        node = s.nodes[index]
        node.label = labels[index] if node.group == FREE else node.group
        valid &= node.label != NONE
    connected = valid and absorb_strays(s)
    score = measure(s) if connected else (np.inf, np.inf)
    for index in range(len(labels)):
        absorbed = s.nodes[index].label
        if s.nodes[index].group == FREE:
            s.nodes[index].label = labels[index]
        labels[index] = absorbed if absorbed != NONE else 0
    descend(s)
    return score


@inner_kernel
def _choose_region(s: Search, attempt: int, tight: bool) -> None:
    """Choose the nodes that may move: none, all, a ball on the border or a band along it."""
    nodes, mark, count = s.nodes, new_mark(s.run), 0
    for index in range(len(nodes)):
        node = nodes[index]
        node.open = node.near = 0
        for a in range(node.first, node.stop):
            if nodes[s.arcs[a].head].label != node.label:
                s.queue[count] = index
                count += 1
                break
    s.run[0].work += len(nodes)
    if attempt < 2:
        reach = float(attempt * len(nodes))
    elif tight and uniform(s.run) < BAND_SHARE:
        reach = count + 0.7 * len(nodes) * uniform(s.run)
    else:
        s.queue[0], count = s.queue[int(count * uniform(s.run))], 1
        reach = 6 + 2 * len(nodes) * uniform(s.run) * uniform(s.run) * uniform(s.run)
    for index in range(count):
        nodes[s.queue[index]].mark = mark
    done = 0
    while done < count and done < reach:
        node = nodes[s.queue[done]]
        node.near = node.open = node.group == FREE
        done += 1
        for a in range(node.first, node.stop):
            if nodes[s.arcs[a].head].mark != mark:
                nodes[s.arcs[a].head].mark = mark
                s.queue[count] = s.arcs[a].head
                count += 1


@inner_kernel
def connect(s: Search, everywhere: bool) -> bool:
    """Route skeletons and lower the cut around them until it settles. False if routing fails."""
    changed = True
    while changed:
        if not route(s):
            return False
        for node in s.nodes:
            node.open = node.pins == 0 and (everywhere or node.near > 0)
        changed = recut(s)
        absorb_strays(s)
    return True
