"""Moves that lower the cut and ignore the rules: single nodes, and minimum cuts."""

from pace_pl.islanding.graph import FREE
from pace_pl.islanding.repair.state import NONE, TOLERANCE, ZERO, Search, inner_kernel, new_mark

TAKEN = -1  # the mark of a node on the growing island's side of the cut


@inner_kernel
def descend(s: Search) -> None:
    """Move single free nodes to the island that they have most weight to, until none gains."""
    pull, moved = s.table[0], True
    while moved:
        moved = False
        for node in s.nodes:
            if node.group != FREE:
                continue
            for k in range(len(s.islands)):
                pull[k] = 0.0
            for a in range(node.first, node.stop):
                label = s.nodes[s.arcs[a].head].label
                if label != NONE:
                    pull[label] += s.arcs[a].weight + TOLERANCE
            for k in range(len(s.islands)):
                if pull[k] > (0.0 if node.label == NONE else pull[node.label] + TOLERANCE):
                    node.label, moved = k, True


@inner_kernel
def recut(s: Search) -> bool:
    """Let each island in turn take the best set of open nodes, until none gains."""
    island = settled = ZERO
    changed = False
    while settled < len(s.islands):
        settled += 1
        if expand(s, island):
            settled, changed = 1, True
        island = island + 1 if island + 1 < len(s.islands) else 0
    return changed


@inner_kernel
def expand(s: Search, island: int) -> bool:
    """Give `island` the set of open nodes that lowers the cut most, found as a minimum cut."""
    _build_network(s, island)
    for source in range(len(s.nodes)):
        while s.nodes[source].supply > TOLERANCE and s.nodes[source].mark != TAKEN:
            _push(s, source)
    changed = False
    for node in s.nodes:
        if node.mark == TAKEN:
            node.label, node.mark, changed = island, 0, True
    return changed


@inner_kernel
def _build_network(s: Search, island: int) -> None:
    """Set up the flow network whose minimum cut gives the nodes that `island` should take.

    A node costs its `supply` unless it is taken. An arc costs its `room` if only its tail is taken.
    """
    for node in s.nodes:
        node.supply = 0.0
        if not node.open or node.label == island:
            continue
        s.run[0].work += 1
        for a in range(node.first, node.stop):
            arc = s.arcs[a]
            other = s.nodes[arc.head]
            arc.room = 0.0
            if other.label == island:
                node.supply += arc.weight
            elif not other.open:
                node.supply -= arc.weight * (other.label == node.label)
            elif other.label == node.label:
                arc.room = arc.weight
            else:  # already cut, and uncut only if both ends are taken
                arc.room = arc.weight / 2
                node.supply += arc.weight / 2


@inner_kernel
def _push(s: Search, source: int) -> None:
    """Send supply along one breadth-first tree. If it meets no demand, mark the tree as taken."""
    nodes, arcs, mark = s.nodes, s.arcs, new_mark(s.run)
    nodes[source].mark, s.queue[0] = mark, source
    done, count, demand = 0, 1, 0.0
    while done < count and demand < nodes[source].supply:
        node = nodes[s.queue[done]]
        done += 1
        for a in range(node.first, node.stop):
            other = nodes[arcs[a].head]
            if arcs[a].room > TOLERANCE and other.mark != mark and other.mark != TAKEN:
                other.mark, other.via = mark, a
                s.queue[count] = arcs[a].head
                count += 1
                if other.supply < -TOLERANCE:
                    demand += _augment(s, source, arcs[a].head)
    s.run[0].work += count
    if demand == 0.0:
        for index in range(count):
            nodes[s.queue[index]].mark = TAKEN


@inner_kernel
def _augment(s: Search, source: int, sink: int) -> float:
    """Send as much as the tree's path can carry, and return the sink's demand before that."""
    nodes, arcs = s.nodes, s.arcs
    asked = -nodes[sink].supply
    amount = asked if asked < nodes[source].supply else nodes[source].supply
    at = sink
    while at != source:
        arc = arcs[nodes[at].via]
        amount = arc.room if arc.room < amount else amount
        at = arcs[arc.reverse].head
    nodes[source].supply -= amount
    nodes[sink].supply += amount
    at = sink
    while at != source:
        arc = arcs[nodes[at].via]
        arc.room -= amount
        arcs[arc.reverse].room += amount
        at = arcs[arc.reverse].head
    return asked
