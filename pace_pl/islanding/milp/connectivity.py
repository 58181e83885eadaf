"""Find the connectivity inequalities that a solution of the linear model breaks.

An island is connected exactly if, for every node t in it and every set of nodes S that separates
t from the island's root, it holds a node of S. With x as node capacities, the most broken such
inequality is a minimum cut.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.milp.relaxation import SeparatorRow, check_clock

UNIT = 1 << 20  # SciPy's maximum flow needs whole capacities
WIDE = 4 * UNIT
MARGIN = 0.02  # an inequality broken by less is not worth a row
LAYERS = 3
ROWS_PER_STRAY = 8


def broken_separators(
    working: WorkingGraph, x: np.ndarray, deadline: float, *, every_stray: bool
) -> Iterator[SeparatorRow]:
    """Yield connectivity inequalities that x, (N, K), breaks.

    A whole-numbered x yields none only if each root's piece holds its anchors, enough buses and a
    load. Any other piece is a stray. It can join a neighbouring island at no cost, so it is ignored
    unless `every_stray`.
    """
    for island in range(working.islands):
        yield from _SeparatorSearch(working, island, x[:, island], deadline).separators(every_stray)


class _SeparatorSearch:
    """Find the broken inequalities of one island."""

    def __init__(
        self, working: WorkingGraph, island: int, share: np.ndarray, deadline: float
    ) -> None:
        self.working, self.island, self.share, self.deadline = working, island, share, deadline
        self.anchors = working.group == island
        self.usable = self.anchors | (working.group == FREE)
        # No broken inequality separates adjacent nodes with x = 1, so they act as one piece.
        self.whole = share > 1 - 1e-6
        self.piece = working.components(self.whole[working.edges].all(axis=1))
        self.root = self.piece == self.piece[self.anchors.argmax()]

    def separators(self, every_stray: bool) -> Iterator[SeparatorRow]:
        working = self.working
        for piece in np.unique(self.piece[self.anchors & ~self.root]):
            yield from self._between(self.piece == piece, None)
        unloaded = not working.is_load[self.root].any()
        if unloaded:
            yield from self._between(working.is_load & self.usable, None)
        if every_stray or unloaded or working.sizes[self.root].sum() < working.min_size:
            yield from self._to_strays()

    def _to_strays(self) -> Iterator[SeparatorRow]:
        anchored = np.isin(self.piece, self.piece[self.anchors])
        for piece in np.unique(self.piece[self.whole & ~anchored]):
            members = self.piece == piece
            for separator in self._between(members, int(members.argmax())):
                for node in np.flatnonzero(members)[:ROWS_PER_STRAY].tolist():
                    yield separator._replace(behind=node)

    def _between(self, target: np.ndarray, behind: int | None) -> Iterator[SeparatorRow]:
        """Yield the minimum cuts nearest the root and nearest the target, then the next layers."""
        count = self.working.nodes
        edges = self.working.edges[self.usable[self.working.edges].all(axis=1)]
        inner, ends = np.arange(count), np.flatnonzero(target)
        # Node i enters at i and leaves at N + i. The small extra capacity favours few nodes.
        tails = np.concatenate([inner, count + edges[:, 0], count + edges[:, 1], count + ends])
        heads = np.concatenate([count + inner, edges[:, 1], edges[:, 0], 0 * ends + 2 * count])
        capacity = np.full(len(tails), WIDE, dtype=np.int32)
        capacity[:count] = np.where(self.whole, WIDE, UNIT * self.share.clip(0) + 16)
        source, sink = int(self.root.argmax()), 2 * count
        for _ in range(LAYERS):
            check_clock(self.deadline)
            network = sparse.csr_array((capacity, (tails, heads)), shape=(sink + 1, sink + 1))
            flow = csgraph.maximum_flow(network, source, sink)
            if flow.flow_value > (1 - MARGIN) * UNIT:
                return
            residual = (network - flow.flow) > 0
            near, far = _reached(residual, source), ~_reached(residual.T, sink)
            cuts = {tuple(np.flatnonzero(s[:count] & ~s[count:-1]).tolist()) for s in (near, far)}
            for nodes in sorted(cuts):
                capacity[list(nodes)] = WIDE
                yield SeparatorRow(self.island, nodes, behind)


def _reached(network: sparse.sparray, start: int) -> np.ndarray:
    reached = np.zeros(network.shape[0], dtype=bool)
    reached[csgraph.breadth_first_order(network, start, return_predecessors=False)] = True
    return reached
