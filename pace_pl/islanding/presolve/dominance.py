"""Presolve's rule 1: in some optimal split, a node follows a neighbour that outweighs the rest."""

from collections import defaultdict, deque
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.screening import reachable


def merge_followers(working: WorkingGraph, max_degree: int) -> WorkingGraph:
    """Merge each free node with at most `max_degree` neighbours into a dominant one, if any."""
    graph = _Contraction(working)
    pending = deque(working.free.tolist())
    while pending:
        node = pending.popleft()
        is_free = graph.leader[node] == node and graph.group[node] == FREE
        if is_free and len(graph.links[node]) <= max_degree:
            leader = graph.leader_for(node)
            if leader is not None:
                pending.extend(graph.links[node])
                graph.merge(node, leader)
    leaders = np.array(graph.leader)
    while (leaders[leaders] != leaders).any():
        leaders = leaders[leaders]
    return working.contract(leaders)


def _least_held(
    working: WorkingGraph, island: int, reach: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """For each node, bound from below the amount in any connected set with it and the group."""
    anchors = working.group == island
    edges = working.edges[reach[working.edges].all(axis=1)]
    tails, heads = np.concatenate([edges, edges[:, ::-1]]).T
    # A sparse matrix drops arcs of length zero, so add a little. `floor` removes it again.
    lengths = (amounts * ~anchors)[heads] + 0.5 / working.nodes
    arcs = sparse.csr_array((lengths, (tails, heads)), shape=(working.nodes,) * 2)
    on_the_way = np.floor(csgraph.dijkstra(arcs, indices=anchors.argmax()))
    return amounts[anchors].sum() + np.maximum(on_the_way, on_the_way[anchors].max())


class _Contraction:
    """Hold the graph while its nodes merge. The bounds found at the start stay true."""

    def __init__(self, working: WorkingGraph) -> None:
        self.group: list[int] = working.group.tolist()
        self.leader = list(range(working.nodes))
        self.links: list[dict[int, float]] = [{} for _ in self.leader]
        for (i, j), weight in zip(working.edges.tolist(), working.weights.tolist(), strict=True):
            self.links[i][j] = self.links[j][i] = weight
        # Where operating rules bind, an island may need a node, or be unable to take one more.
        self.has_rules = len(working.binding) > 0
        self.counted = np.count_nonzero(working.binding.amounts, axis=0) > 0
        self.reach: list[list[bool]] = []  # [k][i]: island k may hold node i
        self.enough: list[list[bool]] = []  # [k][i]: if it does, it has its buses and a load
        self.self_sufficient: list[
            bool
        ] = []  # [k]: group k is one node that meets every rule alone
        for island in range(working.islands):
            reach, anchors = reachable(working, island), np.flatnonzero(working.group == island)
            enough = _least_held(working, island, reach, working.sizes) >= working.min_size
            enough &= _least_held(working, island, reach, working.is_load) >= 1
            self.reach.append(reach.tolist())
            self.enough.append(enough.tolist())
            self.self_sufficient.append(len(anchors) == 1 and bool(enough[anchors[0]]))

    def leader_for(self, node: int) -> int | None:
        """Return a neighbour whose island `node` can always join at no cost, or None."""
        links = self.links[node]
        by_group: dict[int, float] = defaultdict(float)
        for other, weight in links.items():
            by_group[self.group[other]] += weight
        pull = {
            i: w if self.group[i] == FREE else by_group[self.group[i]] for i, w in links.items()
        }
        for leader in sorted(pull, key=pull.__getitem__, reverse=True)[:2]:
            if all(
                self._can_leave(node, island, leader, pull[leader])
                for island, reach in enumerate(self.reach)
                if reach[node] and island != self.group[leader]
            ):
                return leader
        return None

    def _can_leave(self, node: int, island: int, leader: int, gain: float) -> bool:
        """Return whether `island` can give up `node`, if it does not hold `leader`."""
        mates = [i for i in self.links[node] if i != leader and self.reach[island][i]]
        if gain < sum(self.links[node][mate] for mate in mates):
            return False
        if mates and self.counted[node]:
            return False
        return (self.self_sufficient[island] and not self.has_rules) or (
            all(self.enough[island][mate] for mate in mates)
            and all(j in self.links[i] for i, j in combinations(mates, 2))
        )

    def merge(self, node: int, leader: int) -> None:
        self.leader[node] = leader
        self.counted[leader] |= self.counted[node]
        for other, weight in self.links[node].items():
            del self.links[other][node]
            if other != leader:
                total = self.links[leader].get(other, 0.0) + weight
                self.links[leader][other] = self.links[other][leader] = total
