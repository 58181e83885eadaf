"""Draw splits near a given one, mostly changing it where its islands have violations."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import feasible

_STEPS, _PULLS, _BLENDS = 40, 10, 10  # the most moves of each kind from one split
_DECAY = 0.5  # nearness falls by this factor with each branch
_REPAIR_EFFORT = 0.02


class Moves:
    """Draw moves on one graph. Island k of every labelling holds group k."""

    def __init__(self, working: WorkingGraph, rng: np.random.Generator) -> None:
        self._working, self._rng = working, rng
        self._free = working.group == FREE
        arcs = working.adjacency
        self._links = sparse.csr_array(
            (np.ones(len(arcs.head)), arcs.head, arcs.start), shape=(working.nodes,) * 2
        )

    def nearness(self, nodes: np.ndarray | int) -> np.ndarray:
        """Return 1 at `nodes`, and less at other nodes for each branch on the way to them."""
        return _DECAY ** csgraph.dijkstra(self._links, indices=nodes, min_only=True)

    def around(self, labels: np.ndarray, benefits: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return labellings near `labels` that meet every rule, as (count, N).

        `benefits[i, k]` says how much moving node i to island k might help. `other` is a split
        to copy regions from.
        """
        islands = np.arange(self._working.islands)
        near = np.column_stack([self.nearness(np.flatnonzero(labels == k)) for k in islands])
        odds = benefits * near * self._free[:, None] * (labels[:, None] != islands)
        found = np.concatenate(
            [
                self._steps(labels, odds * (near == _DECAY)),
                self._pulls(labels, odds),
                self._blends(labels, other),
            ]
        )
        return found[feasible(self._working, found)]

    def _drawn(self, odds: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Draw up to `count` different positions in `odds`, each in proportion to its entry."""
        flat = odds.ravel()
        count = min(count, int(np.count_nonzero(flat)))
        keys = flat / self._rng.exponential(size=len(flat))
        return np.unravel_index(np.argsort(-keys, kind="stable")[:count], odds.shape)

    def _steps(self, labels: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """Move one node across the border, with the nodes that this cuts off from every anchor."""
        nodes, islands = self._drawn(odds, _STEPS)
        moved = np.tile(labels, (len(nodes), 1))
        moved[np.arange(len(nodes)), nodes] = islands
        return np.where(self._strays(moved), islands[:, None], moved)

    def _strays(self, rows: np.ndarray) -> np.ndarray:
        """Mark the nodes of each labelling that have no path to an anchor within their island."""
        edges = self._working.edges
        row, edge = np.nonzero(rows[:, edges[:, 0]] == rows[:, edges[:, 1]])
        ends = edges[edge].T + row * self._working.nodes
        links = sparse.coo_array((np.ones(len(row)), tuple(ends)), shape=(rows.size,) * 2)
        piece = csgraph.connected_components(links, directed=False)[1].reshape(rows.shape)
        return ~np.isin(piece, piece[:, ~self._free])

    def _pulls(self, labels: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """Pin a patch of nodes to another island, and let repair redraw the borders around it."""
        working, rng, pulled = self._working, self._rng, []
        border = labels[working.edges[:, 0]] != labels[working.edges[:, 1]]
        for node, island in zip(*self._drawn(np.sqrt(odds), _PULLS), strict=True):
            closeness = self.nearness(node) * rng.uniform(0.4, 1, working.nodes) * self._free
            closeness[node] = 1
            patch = np.argsort(-closeness)[: min(rng.geometric(0.4), np.count_nonzero(closeness))]
            group, start = working.group.copy(), labels.copy()
            group[patch] = start[patch] = island
            # A cheap border stays where it is, and so keeps what earlier moves have gained.
            weights = working.weights * np.where(border, rng.choice([0.05, 0.05, 1]), 1)
            weights = weights * rng.lognormal(0, rng.choice([0, 1]), len(weights))
            pinned = replace(working, group=group, weights=weights)
            pulled.append(repair(pinned, start[None], effort=_REPAIR_EFFORT)[0])
        return np.array(pulled, dtype=labels.dtype).reshape(-1, working.nodes)

    def _blends(self, labels: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Copy from `other` one connected region in which the two splits differ."""
        differs = labels != other
        region = self._working.components(differs[self._working.edges].all(axis=1))
        chosen = self._rng.permutation(np.unique(region[differs]))[:_BLENDS]
        return np.where(region == chosen[:, None], other, labels)
