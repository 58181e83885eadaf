"""A chip as the compiler sees it: couplers and qubits, each with its error rate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from pace_pl.devices.compilation.swap_network import EMPTY, Sites
from pace_pl.errors import TooWideError

# Couplers and qubits worse than this are avoided, unless the circuit needs them.
_POOR_COUPLER, _POOR_READOUT = 0.05, 0.2
_EMBEDDING_TRIALS = 40_000


@dataclass(frozen=True, eq=False)
class Chip:
    couplers: Mapping[tuple[int, int], float]  # an error of 1 means out of service
    readout: Mapping[int, float]
    native_zz: bool = False

    def graph(self, worst_coupler: float = 1.0, worst_readout: float = np.inf) -> nx.Graph:
        graph = nx.empty_graph(sorted(q for q, e in self.readout.items() if e < worst_readout))
        for (a, b), error in sorted(self.couplers.items()):
            if error < worst_coupler and a in graph and b in graph:
                graph.add_edge(a, b, error=error)
        return graph

    def without(self, qubits: set[int]) -> "Chip":
        return replace(self, readout={q: e for q, e in self.readout.items() if q not in qubits})

    def region(self, qubits: int) -> nx.Graph:
        """Return the largest connected part with low errors.

        If that has fewer than `qubits`, return the largest part that is in service.
        """
        for graph in (self.graph(_POOR_COUPLER, _POOR_READOUT), self.graph()):
            part: set[int] = max(nx.connected_components(graph), key=len, default=set())
            if len(part) >= qubits:
                return graph.subgraph(part)
        raise TooWideError(
            f"The circuit couples {qubits} qubits, and the chip's working couplers join only "
            f"{len(part)}.",
            qubits,
            len(part),
        )

    def sites(self, region: nx.Graph) -> Sites:
        """Return the region as arrays for the kernels. Site k is its k-th lowest qubit."""
        labels = sorted(region)
        distance = nx.floyd_warshall_numpy(region, labels).astype(np.int64)
        errors = nx.to_numpy_array(region, labels, weight="error")
        typical = max(float(np.median(errors[distance == 1])), 1e-6)
        # Errors only break near ties here. `relocate` later finds the best qubits for the route.
        weight = 1 + 0.03 * np.minimum(errors / typical, 20)
        cost = np.array([0, 1 if self.native_zz else 2, 1, 3, 3, 2, 2, 2], dtype=float)
        return Sites(padded(distance == 1), distance, distance**0.6, weight, cost)

    def relocate(self, used: nx.Graph, measured: set[int]) -> dict[int, int]:
        """Return the qubits with least error for a connected pattern, whose edges count `gates`.

        This is a branch-and-bound search over embeddings, which starts from the present place.
        """
        free = self.graph()
        order = list(nx.bfs_tree(used, max(used, key=used.degree)))

        def loss(qubit: int, site: int, placed: Mapping[int, int]) -> float:
            total = self.readout[site] if qubit in measured else 0.0
            for other, edge in used[qubit].items():
                if other in placed:
                    coupler = free[site].get(placed[other], {"error": np.inf})
                    total += edge["gates"] * coupler["error"] if coupler["error"] < 1 else np.inf
            return total

        best = {qubit: qubit for qubit in order}
        least = sum(loss(q, q, {p: p for p in order[:k]}) for k, q in enumerate(order))
        stack: list[tuple[float, dict[int, int]]] = [(0.0, {})]
        for _ in range(_EMBEDDING_TRIALS):
            if not stack:
                break
            total, placed = stack.pop()
            if total >= least:
                continue
            if len(placed) == len(order):
                least, best = total, placed
                continue
            qubit = order[len(placed)]
            anchor = next((placed[other] for other in used[qubit] if other in placed), None)
            options = set(free if anchor is None else free[anchor]) - set(placed.values())
            for added, site in sorted((loss(qubit, s, placed), s) for s in options)[::-1]:
                stack.append((total + added, placed | {qubit: site}))
        return best


def padded(adjacent: np.ndarray) -> np.ndarray:
    """Return the numbers of each row's true columns, padded with EMPTY."""
    table = np.full((len(adjacent), max(adjacent.sum(axis=1).max(), 1)), EMPTY, dtype=np.int64)
    for row, flags in zip(table, adjacent, strict=True):
        row[: flags.sum()] = np.flatnonzero(flags)
    return table
