"""Route skeletons: disjoint trees that each join one group's anchors and a load.

Each tree is first routed as if it were alone. Nodes that two trees claim then cost more in each
round, until one tree gives way. Chip routers call this negotiated congestion.
"""

import numpy as np

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.repair.state import NONE, Search, inner_kernel, uniform

ROUNDS = 40
HOME_COST = 1e-3  # a node that the island already has is almost free
FIRST_TOLL, TOLL_GROWTH, LAST_TOLL = 0.1, 1.6, 30.0


@inner_kernel
def route(s: Search) -> bool:
    """Find skeletons near the labels, then pin and relabel their nodes. False if none is found.

    `table[i, k]` is 1 where island k's tree holds node i.
    """
    count = len(s.islands)
    for index in range(len(s.nodes)):
        node = s.nodes[index]
        node.pins, node.history = 0, 0.0
        node.noise = 0.2 + uniform(s.run)
        node.noise *= node.noise
        for k in range(count):
            s.table[index, k] = 0.0
    toll = 0.0
    for _ in range(ROUNDS):
        island = int(uniform(s.run) * count)
        for _ in range(count):
            island = island + 1 if island + 1 < count else 0
            if (toll == 0.0 or _is_contested(s, island)) and not _grow_tree(s, island, toll):
                return False
        toll = FIRST_TOLL if toll == 0.0 else toll * (TOLL_GROWTH if toll < LAST_TOLL else 1.0)
        contested = False
        for node in s.nodes:
            if node.pins > 1:
                node.history += toll * uniform(s.run)
                contested = True
        if not contested:
            _adopt(s)
            return True
    return False


@inner_kernel
def _is_contested(s: Search, island: int) -> bool:
    shared = 0.0
    for index in range(len(s.nodes)):
        shared += s.table[index, island] * (s.nodes[index].pins - 1)
    return shared > 0


@inner_kernel
def _adopt(s: Search) -> None:
    for index in range(len(s.nodes)):
        for k in range(len(s.islands)):
            if s.table[index, k]:
                s.nodes[index].label = k


@inner_kernel
def _grow_tree(s: Search, island: int, toll: float) -> bool:
    """Grow a tree by joining the nearest missing anchor or load, all in one Dijkstra search."""
    nodes = s.nodes
    for index in range(len(nodes)):
        nodes[index].pins -= int(s.table[index, island])
        nodes[index].distance, nodes[index].slot, nodes[index].via = np.inf, NONE, NONE
        s.table[index, island] = 0.0
    missing, loads = s.islands[island].anchors, s.islands[island].has_load
    s.run[0].heap = 0
    _lower(s, s.islands[island].root, 0.0)
    while missing > 0 or loads == 0:
        if s.run[0].heap == 0:
            return False
        at = _pop(s)
        if not s.table[at, island] and (nodes[at].group == island or nodes[at].load > loads):
            while at != NONE and not s.table[at, island]:
                s.table[at, island] = 1.0
                nodes[at].pins += 1
                missing -= nodes[at].group == island
                loads += nodes[at].load
                _lower(s, at, 0.0)
                at = nodes[at].via
            continue
        for a in range(nodes[at].first, nodes[at].stop):
            other = nodes[s.arcs[a].head]
            allowed = other.group == FREE or other.group == island
            if allowed and other.distance > nodes[at].distance:
                distance = nodes[at].distance + _step_cost(s, at, a, island)
                distance += other.history + toll * other.pins
                if distance < other.distance:
                    other.via = at
                    _lower(s, s.arcs[a].head, distance)
    return True


@inner_kernel
def _step_cost(s: Search, tail: int, arc: int, island: int) -> float:
    """Estimate how much the cut rises if the tree follows `arc`.

    Inside its own island, the tree avoids light edges.
    """
    node, weight = s.nodes[s.arcs[arc].head], s.arcs[arc].weight
    total = same = joined = 0.0
    for a in range(node.first, node.stop):
        label = s.nodes[s.arcs[a].head].label
        total += s.arcs[a].weight
        same += s.arcs[a].weight * (label == node.label)
        joined += s.arcs[a].weight * (label == island)
    if node.label == island:
        exposure = (total - same) / (total + HOME_COST)
        return HOME_COST * node.noise * (0.1 + 3 * exposure + 1 / (1 + 4 * weight))
    damage = same - joined - 2 * weight * (s.nodes[tail].label == node.label)
    return node.noise * (0.02 + (damage if damage > 0.1 * same else 0.1 * same))


@inner_kernel
def _lower(s: Search, index: int, distance: float) -> None:
    """Put a node on the binary heap in `queue`, or move it up."""
    nodes, slot = s.nodes, s.nodes[index].slot
    if slot == NONE:
        slot = s.run[0].heap
        s.run[0].heap += 1
    while slot > 0 and nodes[s.queue[(slot - 1) >> 1]].distance > distance:
        s.queue[slot] = s.queue[(slot - 1) >> 1]
        nodes[s.queue[slot]].slot = slot
        slot = (slot - 1) >> 1
    s.queue[slot], nodes[index].slot, nodes[index].distance = index, slot, distance


@inner_kernel
def _pop(s: Search) -> int:
    nodes, heap = s.nodes, s.queue
    s.run[0].heap -= 1
    s.run[0].work += 3
    size = s.run[0].heap
    top, last, slot = heap[0], heap[size], 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        child += child + 1 < size and nodes[heap[child + 1]].distance < nodes[heap[child]].distance
        if nodes[heap[child]].distance >= nodes[last].distance:
            break
        heap[slot] = heap[child]
        nodes[heap[slot]].slot = slot
        slot = child
    heap[slot], nodes[last].slot = last, slot
    nodes[top].slot = NONE
    return top
