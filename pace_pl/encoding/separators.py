"""Small sets of nodes through which every path between two anchors of a group must pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True, order=True)
class Separator:
    """One or two free nodes, of which `island` must hold at least one to be connected."""

    island: int
    nodes: tuple[int, ...]


def violated_separators(working: WorkingGraph, labellings: np.ndarray) -> set[Separator]:
    """Return the separators that some labelling violates.

    Only those of one or two nodes are returned. A larger one has no quadratic penalty that is
    zero on every connected split.
    """
    import networkx as nx

    whole = nx.Graph(working.edges.tolist())
    found = set()
    for island in range(working.islands):
        anchors = np.flatnonzero(working.group == island).tolist()
        usable = whole.subgraph(np.flatnonzero(np.isin(working.group, (FREE, island))).tolist())
        for members in np.unique(labellings == island, axis=0):
            held = set(np.flatnonzero(members).tolist()).union(anchors)
            for nodes in _barriers(usable, held, anchors):
                if 1 <= len(nodes) <= 2:
                    found.add(Separator(island, tuple(sorted(nodes))))
    return found


def _barriers(usable: "nx.Graph", held: set[int], anchors: list[int]) -> Iterator[set[int]]:
    """Yield the minimal separators between an island's anchored pieces and its other anchors."""
    import networkx as nx

    for piece in nx.connected_components(usable.subgraph(held)):
        if piece.isdisjoint(anchors):
            continue
        border = nx.node_boundary(usable, piece)
        for far_side in nx.connected_components(nx.restricted_view(usable, piece | border, [])):
            if not far_side.isdisjoint(anchors):
                yield border & nx.node_boundary(usable, far_side)
