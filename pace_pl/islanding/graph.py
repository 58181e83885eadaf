"""The working graph, as the arrays that the encodings, repair and the MILP all read."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pace_pl.errors import InputError
from pace_pl.islanding.rule_table import COUNTING, RuleTable

FREE = -1


class Adjacency(NamedTuple):
    """Store each edge as two arcs. Arcs `start[i]` to `start[i + 1] - 1` leave node i."""

    start: np.ndarray  # (N + 1,)
    head: np.ndarray  # (2E,) the node that an arc enters
    weight: np.ndarray  # (2E,)
    reverse: np.ndarray  # (2E,) the opposite arc


@dataclass(frozen=True, eq=False)
class WorkingGraph:
    """Hold a graph of N nodes. A node is one bus, or connected buses that stay together.

    A *labelling* is an integer array that gives each node an island from 0 to K - 1.
    """

    members: tuple[tuple[int, ...], ...]  # the user's bus numbers in each node
    edges: np.ndarray  # (E, 2) node indices, i < j, each pair once
    weights: np.ndarray  # (E,) MW
    is_generator: np.ndarray  # (N,) bool
    is_load: np.ndarray  # (N,) bool
    group: np.ndarray  # (N,) an anchor's group, or FREE
    islands: int  # K
    min_size: int  # N_min, in buses
    added: RuleTable | None = None  # the rows of the operating rules

    @property
    def nodes(self) -> int:
        return len(self.members)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Return the number of buses in each node."""
        return np.array([len(buses) for buses in self.members], dtype=np.int64)

    @cached_property
    def rules(self) -> RuleTable:
        """Return every linear rule: "size", "generator" and "load", then the operating rules."""
        amounts = [self.sizes, self.is_generator, self.is_load]
        counting = RuleTable.of(COUNTING, amounts, least=[self.min_size, 1, 1])
        return counting if self.added is None else counting + self.added

    @cached_property
    def operating(self) -> RuleTable:
        """Return the rows of the operating rules. Their amounts may have either sign."""
        return self.rules[len(COUNTING) :]

    @cached_property
    def binding(self) -> RuleTable:
        """Return the operating rows that some split could break.

        Presolve, repair and the MILP take shortcuts that are valid only if there are none.
        """
        held = self.group[:, None] == np.arange(self.islands)
        span = self.operating.span(held, np.broadcast_to(self.group[:, None] == FREE, held.shape))
        return self.operating[np.flatnonzero(self.operating.outside(span).any(axis=(0, 2)))]

    def with_rows(self, rows: RuleTable) -> "WorkingGraph":
        """Return the same graph with further rules."""
        return replace(self, added=self.operating + rows)

    @property
    def free(self) -> np.ndarray:
        """Return the nodes that belong to no group."""
        return np.flatnonzero(self.group == FREE)

    @cached_property
    def adjacency(self) -> Adjacency:
        tails, heads = np.concatenate([self.edges, self.edges[:, ::-1]]).astype(np.int64).T
        order = np.argsort(tails, kind="stable")
        return Adjacency(
            start=np.searchsorted(tails[order], np.arange(self.nodes + 1)),
            head=heads[order],
            weight=np.tile(self.weights, 2).astype(np.float64)[order],
            reverse=np.roll(np.argsort(order), len(self.edges))[order],
        )

    def cut(self, labels: np.ndarray) -> np.ndarray:
        """Return the cut in MW of each labelling in `labels`, of shape (..., N)."""
        return (labels[..., self.edges[:, 0]] != labels[..., self.edges[:, 1]]) @ self.weights

    def checked(self, labellings: ArrayLike) -> np.ndarray:
        """Check labellings and return them as a (count, N) array. -1 means no island."""
        rows = np.asarray(labellings)
        if rows.shape == (0,):
            rows = rows.reshape(0, self.nodes)
        if rows.shape[1:] != (self.nodes,):
            raise InputError(f"Expected labels of shape (count, {self.nodes}), got {rows.shape}.")
        if not np.isin(rows, np.arange(-1, self.islands)).all():
            raise InputError(f"Labels must be islands from 0 to {self.islands - 1}, or -1.")
        return rows

    def canonical(self, labels: np.ndarray) -> np.ndarray:
        """Renumber the islands of each labelling in (..., N) so that island k holds group k.

        Where anchors disagree, the island and group that share the most are paired first.
        A label of -1 stays.
        """
        count = self.islands
        rows = np.asarray(labels, dtype=np.int64).reshape(-1, self.nodes)
        anchors = np.flatnonzero(self.group != FREE)
        shots = np.arange(len(rows))
        # The extra row collects the label -1. The diagonal breaks ties towards no change.
        shared = np.tile(0.5 * np.eye(count + 1, count), (len(rows), 1, 1))
        np.add.at(shared, (shots[:, None], rows[:, anchors], self.group[anchors]), 1)
        shared = shared[:, :count]
        renamed = np.full((len(rows), count + 1), -1)
        for _ in range(count):
            island, group = np.divmod(shared.reshape(-1, count * count).argmax(axis=1), count)
            renamed[shots, island] = group
            shared[shots, island, :] = shared[shots, :, group] = -1
        return renamed[shots[:, None], rows].reshape(np.shape(labels))

    def components(self, kept: np.ndarray) -> np.ndarray:
        """Return each node's connected component, using only the edges marked in `kept`."""
        from scipy.sparse import coo_array, csgraph

        tails, heads = self.edges[kept].T
        links = coo_array((np.ones(len(tails)), (tails, heads)), shape=(self.nodes, self.nodes))
        return csgraph.connected_components(links, directed=False)[1]

    def anchored_pieces(self) -> "WorkingGraph":
        """Return the graph without the pieces that hold no anchor."""
        piece = self.components(np.ones(len(self.edges), dtype=bool))
        kept = np.isin(piece, piece[self.group != FREE])
        if kept.all():
            return self
        inside = kept[self.edges[:, 0]]
        return replace(
            self,
            members=tuple(compress(self.members, kept)),
            edges=(np.cumsum(kept) - 1)[self.edges[inside]],
            weights=self.weights[inside],
            is_generator=self.is_generator[kept],
            is_load=self.is_load[kept],
            group=self.group[kept],
            added=None if self.added is None else self.added.of_nodes(kept),
        )

    def nodes_holding(self, other: "WorkingGraph") -> list[int]:
        """For each node of `other`, return the node here that holds its first bus."""
        node_of = {bus: node for node, buses in enumerate(self.members) for bus in buses}
        return [node_of[buses[0]] for buses in other.members]

    def contract(self, parts: np.ndarray) -> "WorkingGraph":
        """Merge the nodes that share a value in `parts`. Nodes stay in order of their first bus."""
        _, first, part = np.unique(parts, return_index=True, return_inverse=True)
        node = np.argsort(np.argsort(first))[part]
        count = len(first)
        members: list[list[int]] = [[] for _ in range(count)]
        for index, buses in zip(node.tolist(), self.members, strict=True):
            members[index].extend(buses)
        ends = np.sort(node[self.edges], axis=1)
        apart = ends[:, 0] != ends[:, 1]
        pairs, edge = np.unique(ends[apart] @ [count, 1], return_inverse=True)
        group = np.full(count, FREE)
        np.maximum.at(group, node, self.group)
        return WorkingGraph(
            members=tuple(tuple(sorted(buses)) for buses in members),
            edges=np.column_stack(np.divmod(pairs, count)),
            weights=np.bincount(edge, self.weights[apart], len(pairs)).astype(np.float64),
            is_generator=np.bincount(node, self.is_generator, count) > 0,
            is_load=np.bincount(node, self.is_load, count) > 0,
            group=group,
            islands=self.islands,
            min_size=self.min_size,
            added=None if self.added is None else self.added.contract(node, count),
        )
