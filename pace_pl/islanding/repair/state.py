"""The arrays that one thread's search works in, and the small steps that every move needs."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pace_pl.islanding.graph import FREE, WorkingGraph

# No kernel allocates, so reference counting is off. That, and leaving out the Python entry
# points, makes them much quicker to compile and to call.
OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "error_model": "numpy",
}
inner_kernel = njit(no_cpython_wrapper=True, **OPTIONS)

# A counter that starts from a plain 0 makes Numba compile each kernel it is passed to twice.
ZERO: Any = np.intp(0)

NONE = -1
# Weights are divided by their mean, so this and every cost in the search is relative.
TOLERANCE = 1e-11

NODE = np.dtype(
    [
        # The node's arcs are `first` to `stop - 1`.
        *[(name, "i8") for name in ("first", "stop", "group", "size", "load")],
        ("label", "i8"),  # its present island
        ("kept", "i8"),  # the island in the best split of one rebalancing
        ("pins", "i8"),  # how many skeletons hold the node
        ("near", "i8"),  # whether it is in the region being searched
        ("open", "i8"),  # whether a minimum cut may move it
        ("mark", "i8"),  # the traversal that last saw it
        ("via", "i8"),  # how that traversal reached it
        ("slot", "i8"),  # its place in the heap, or in the depth-first order
        *[(name, "i8") for name in ("low", "cursor", "frozen_until")],
        *[(name, "f8") for name in ("distance", "noise", "history", "supply")],
    ]
)
ARC = np.dtype([("head", "i8"), ("reverse", "i8"), ("weight", "f8"), ("room", "f8")])
ISLAND = np.dtype([(name, "i8") for name in ("root", "anchors", "has_load", "size", "loads")])
RUN = np.dtype([(name, "i8") for name in ("min_size", "random", "mark", "heap", "work")])


class Search(NamedTuple):
    """Hold the graph and the scratch space of one thread."""

    nodes: np.ndarray  # (N,) NODE
    arcs: np.ndarray  # (2E,) ARC
    islands: np.ndarray  # (K,) ISLAND
    run: np.ndarray  # (1,) RUN
    queue: np.ndarray  # (N,) node numbers
    table: np.ndarray  # scratch, (2N, K + 3)


def new_search(working: WorkingGraph) -> Search:
    adjacency = working.adjacency
    nodes = np.zeros(working.nodes, NODE)
    nodes["first"], nodes["stop"] = adjacency.start[:-1], adjacency.start[1:]
    nodes["group"], nodes["size"], nodes["load"] = working.group, working.sizes, working.is_load
    arcs = np.zeros(len(adjacency.head), ARC)
    arcs["head"], arcs["reverse"] = adjacency.head, adjacency.reverse
    arcs["weight"] = adjacency.weight / (adjacency.weight.mean() or 1.0)
    islands = np.zeros(working.islands, ISLAND)
    for index in range(working.islands):
        anchors = np.flatnonzero(working.group == index)
        islands[index] = anchors[0], len(anchors), working.is_load[anchors].any(), 0, 0
    run = np.zeros(1, RUN)
    run["min_size"] = working.min_size
    table = np.zeros((2 * working.nodes, working.islands + 3))
    return Search(nodes, arcs, islands, run, np.zeros(working.nodes, np.int64), table)


@inner_kernel
def uniform(run: np.ndarray) -> float:
    """Return the next number in [0, 1) from the sample's own 64-bit congruential generator."""
    # The constants are Knuth's.
    run[0].random = run[0].random * 6364136223846793005 + 1442695040888963407
    return ((run[0].random >> 32) & 0xFFFFFFFF) / 4294967296.0


@inner_kernel
def new_mark(run: np.ndarray) -> int:
    """Return a value that no node's `mark` has yet, which saves clearing the marks."""
    run[0].mark += 1
    return run[0].mark


@inner_kernel
def shortfall(size: float, loads: float, min_size: int) -> float:
    """Return how many buses an island lacks. A missing load counts as one."""
    return (min_size - size if size < min_size else 0.0) + (loads < 1)


@inner_kernel
def measure(s: Search) -> tuple[float, float]:
    """Count each island's buses and loads. Return the total shortfall and the cut."""
    for island in s.islands:
        island.size = island.loads = 0
    cut = lacking = 0.0
    for node in s.nodes:
        s.islands[node.label].size += node.size
        s.islands[node.label].loads += node.load
        for a in range(node.first, node.stop):
            cut += s.arcs[a].weight * (s.nodes[s.arcs[a].head].label != node.label)
    for island in s.islands:
        lacking += shortfall(float(island.size), float(island.loads), s.run[0].min_size)
    s.run[0].work += len(s.nodes)
    return lacking, cut / 2


@inner_kernel
def absorb_strays(s: Search) -> bool:
    """Hand every piece that is apart from its island's root to a neighbouring island.

    That never raises the cut. If such a piece holds an anchor, change nothing and return False.
    """
    mark, count, missing = new_mark(s.run), ZERO, 0
    for island in s.islands:
        s.nodes[island.root].mark = mark
        s.queue[count] = island.root
        count += 1
        missing += island.anchors
    for invade in range(2):
        done = 0
        while done < count < len(s.nodes) + 1 - invade:
            node = s.nodes[s.queue[done]]
            done += 1
            missing -= node.group != FREE
            for a in range(node.first, node.stop):
                other = s.nodes[s.arcs[a].head]
                if other.mark != mark and (invade or other.label == node.label):
                    count = _claim(s, s.arcs[a].head, node.label, count)
        if missing > 0:
            return False
    s.run[0].work += len(s.nodes)
    return True


@inner_kernel
def _claim(s: Search, start: int, label: int, count: int) -> int:
    """Queue and mark the whole piece around `start`, and give it `label`."""
    nodes, mark, former = s.nodes, s.run[0].mark, s.nodes[start].label
    nodes[start].mark = mark
    s.queue[count] = start
    done, count = count, count + 1
    while done < count:
        node = nodes[s.queue[done]]
        node.label = label
        done += 1
        for a in range(node.first, node.stop):
            other = nodes[s.arcs[a].head]
            if other.mark != mark and other.label == former:
                other.mark = mark
                s.queue[count] = s.arcs[a].head
                count += 1
    return count
