"""Split a circuit into parts that no gate joins. The state is their product."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pace_pl.simulator.circuit import Angles, Site, Structure
from pace_pl.simulator.reduction import Circuit


@dataclass(frozen=True, eq=False)
class Component:
    structure: Structure
    local: dict[int, int]  # from a qubit of the whole circuit to its number here, ascending
    slots: np.ndarray  # (layers, own angles): their places in the whole circuit's vector

    def angles(self, vector: np.ndarray) -> Angles:
        """Return this component's angles from the whole vector, which may have leading axes."""
        own = vector.take(self.slots, axis=-1)
        qubits, sites = len(self.local), len(self.structure.sites)
        parts = own[..., :qubits], own[..., qubits:-sites], own[..., -sites:]
        return Angles(*map(np.ascontiguousarray, parts))

    def place(self, gradient: Angles | None, vector: np.ndarray) -> None:
        """Write this component's gradient, if any, into that of the whole circuit."""
        if gradient is not None:
            vector[..., self.slots] = np.concatenate(gradient, axis=-1).reshape(
                -1, *self.slots.shape
            )


@lru_cache(maxsize=64)
def split(circuit: Circuit) -> tuple[Component, ...]:
    """Return the connected components, each with only as many layers as it uses."""
    whole = circuit.structure
    site_of = {q: s for s, site in enumerate(whole.sites) for q in site.qubits}
    joined = DisjointSet(range(len(whole.sites)))
    for a, b in whole.edges:
        joined.merge(site_of[a], site_of[b])
    edges = defaultdict(list)
    for e, (a, _) in enumerate(whole.edges):
        edges[joined[site_of[a]]].append(e)
    groups = sorted(map(sorted, joined.subsets()))
    return tuple(_component(circuit, sites, edges[joined[sites[0]]]) for sites in groups)


def _component(circuit: Circuit, sites: list[int], edges: list[int]) -> Component:
    whole = circuit.structure
    members = [whole.sites[s] for s in sites]
    local = {q: i for i, q in enumerate(sorted(q for site in members for q in site.qubits))}
    layers = max(circuit.depths[s] for s in sites)
    structure = Structure(
        tuple(Site(tuple(local[q] for q in site.qubits), site.allows_empty) for site in members),
        tuple((local[whole.edges[e][0]], local[whole.edges[e][1]]) for e in edges),
        layers,
        frozenset(layer for layer in whole.uncoupled if layer < layers),
    )
    first_edge = whole.qubits
    first_site = first_edge + len(whole.edges)
    columns = [*local, *(first_edge + e for e in edges), *(first_site + s for s in sites)]
    starts = np.arange(structure.layers) * (first_site + len(whole.sites))
    return Component(structure, local, np.add.outer(starts, columns))
