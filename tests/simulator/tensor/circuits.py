"""Small random circuits, and checks against brute force."""

from itertools import combinations, product

import networkx as nx
import numpy as np
from scipy.stats import chisquare

from pace_pl.simulator.circuit import Angles, Site, Structure
from pace_pl.simulator.method import Limits
from tests.simulator.brute_force import distribution, strings, term_values

LIMITS = Limits(max_memory=2**31)


def on_graph(graph, layers, bits=1):
    """Each node as `bits` lone qubits, all coupled to each other and to those of its neighbours."""
    graph = nx.convert_node_labels_to_integers(graph)
    qubits = [range(bits * node, bits * (node + 1)) for node in range(len(graph))]
    edges = {pair for node in qubits for pair in combinations(node, 2)}
    edges |= {tuple(sorted(pair)) for u, v in graph.edges for pair in product(qubits[u], qubits[v])}
    sites = tuple(Site((q,)) for q in range(bits * len(graph)))
    return Structure(sites, tuple(sorted(edges)), layers)


def _with_sites(layers):
    sites = Site((0, 4)), Site((7,)), Site((1, 2, 6), False), Site((3, 8), False), Site((5,))
    edges = (0, 1), (0, 4), (1, 3), (2, 4), (2, 6), (3, 5), (4, 8), (5, 7), (6, 7), (6, 8)
    return Structure(sites, edges, layers)


def _twin_sites(layers):
    sites = Site((0, 1), False), Site((2, 3)), Site((4, 5, 6), False)
    return Structure(sites, ((0, 2), (1, 4), (3, 6)), layers)


def _shuffled(layers):
    structure = on_graph(nx.lollipop_graph(4, 3), layers)
    return Structure(tuple(Site((q,)) for q in (3, 0, 6, 1, 5, 2, 4)), structure.edges, layers)


LONE_QUBITS = {
    "one qubit": lambda layers: on_graph(nx.path_graph(1), layers),
    "path": lambda layers: on_graph(nx.path_graph(9), layers),
    "loops": lambda layers: on_graph(nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=1), layers),
    "complete": lambda layers: on_graph(nx.complete_graph(6), layers),
    "twins": lambda layers: on_graph(nx.bull_graph(), layers, bits=2),
    "triplets": lambda layers: on_graph(nx.path_graph(3), layers, bits=3),
    "sites out of order": _shuffled,
}
STRUCTURES = LONE_QUBITS | {
    "wide sites": _with_sites,
    "twin sites": _twin_sites,
    "one state": lambda layers: Structure((Site((0,), False), Site((1,))), ((0, 1),), layers),
}


def random_angles(structure, seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    widths = structure.qubits, len(structure.edges), len(structure.sites)
    return Angles(*(scale * rng.normal(size=(structure.layers, width)) for width in widths))


def expectations(structure, angles, pairs):
    return distribution(structure, angles) @ term_values(strings(structure), pairs)


def chi_square_p_value(structure, angles, shots):
    """Of the shots against the brute-force distribution, with rare strings pooled."""
    place = {row.tobytes(): index for index, row in enumerate(strings(structure))}
    seen = np.bincount([place[row.tobytes()] for row in shots], minlength=len(place))
    expected = len(shots) * distribution(structure, angles)
    order = np.argsort(expected)
    pooled = max(np.searchsorted(np.cumsum(expected[order]), 5) + 1, np.sum(expected < 5))
    cuts = [0, *range(pooled, len(order))]
    return chisquare(*(np.add.reduceat(counts[order], cuts) for counts in (seen, expected))).pvalue


def ising_circuit(model):
    """The structure, angles and term weights of a reference model."""
    edges = tuple((min(a, b), max(a, b)) for a, b, _ in model["J"])
    sites = tuple(Site((q,)) for q in range(model["qubits"]))
    fields, couplings = np.array(model["h"]), np.array([value for *_, value in model["J"]])
    gammas, betas = 2 * np.array(model["gammas"]), 2 * np.array(model["betas"])
    angles = Angles(
        np.outer(gammas, fields), np.outer(gammas, couplings), np.outer(betas, np.ones(len(sites)))
    )
    return Structure(sites, edges, len(gammas)), angles, np.concatenate([fields, couplings])
