"""The six ways in which a sample can break the rules.

With `n_k`, `g_k` and `l_k` the buses, generator nodes and load nodes in island k:

    size          Σ_k max(0, N_min - n_k)
    generator     Σ_k max(0, 1 - g_k)
    load          Σ_k max(0, 1 - l_k)
    validity      Σ_i |islands that node i is in - 1|
    connectivity  Σ_k max(0, components of island k - 1)
    coherency     Σ_c max(0, islands that group c spans - 1) + Σ_k max(0, groups in island k - 1)

Node i is in island k where `Y[i, k] > 0`. The first three are rows of `WorkingGraph.rules`, whose
`excess` also measures the operating rules.
"""

import numpy as np

from pace_pl.errors import InputError
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.rule_table import COUNTING
from pace_pl.kernels import kernel

NAMES = (*COUNTING, "validity", "connectivity", "coherency")
SIZE, GENERATOR, LOAD, VALIDITY, CONNECTIVITY, COHERENCY = range(len(NAMES))


def violations(working: WorkingGraph, indicators: np.ndarray) -> np.ndarray:
    """Count each shot's violations, in the order of `NAMES`: (shots, N, K) gives (shots, 6)."""
    indicators = np.require(indicators, np.int8, ["C", "W"])
    if indicators.shape[1:] != (working.nodes, working.islands):
        raise InputError(
            f"Expected indicators of shape (shots, {working.nodes}, {working.islands}), "
            f"got {indicators.shape}."
        )
    found = np.zeros((len(indicators), len(NAMES)), dtype=np.int64)
    group = np.array(working.group, dtype=np.int64)
    edges = np.array(working.edges, dtype=np.int64, order="C")
    found[:, : len(COUNTING)] = working.rules.excess(indicators)[:, : len(COUNTING)]
    _count_misplaced(indicators, group, np.empty((working.islands,) * 2, dtype=np.int64), found)
    _count_pieces(indicators, edges, np.empty(working.nodes, dtype=np.int64), found)
    return found


def feasible(working: WorkingGraph, labels: np.ndarray) -> np.ndarray:
    """Mark the labellings in (..., N) that meet every rule, however islands are numbered."""
    labels = np.asarray(labels)
    indicators = labels.reshape(-1, working.nodes, 1) == np.arange(working.islands)
    broken = violations(working, indicators.view(np.int8)).sum(axis=1)
    if len(working.operating):
        broken += working.operating.excess(indicators).any(axis=1)
    return broken.reshape(labels.shape[:-1]) == 0


@kernel(nogil=True)
def _count_misplaced(y: np.ndarray, group: np.ndarray, seen: np.ndarray, found: np.ndarray) -> None:
    """Count the validity and coherency violations of each shot.

    `seen[c, k]` records the last shot that had an anchor of group c in island k.
    """
    islands = y.shape[2]
    seen.fill(-1)
    for shot in range(y.shape[0]):
        for node in range(y.shape[1]):
            homes = 0
            for island in range(islands):
                homes += y[shot, node, island] > 0
                if group[node] != FREE and y[shot, node, island] > 0:
                    seen[group[node], island] = shot
            found[shot, VALIDITY] += abs(homes - 1)
        for first in range(islands):
            spanned = sharing = 0
            for second in range(islands):
                spanned += seen[first, second] == shot
                sharing += seen[second, first] == shot
            found[shot, COHERENCY] += max(0, spanned - 1) + max(0, sharing - 1)


@kernel(nogil=True)
def _count_pieces(y: np.ndarray, edges: np.ndarray, parent: np.ndarray, found: np.ndarray) -> None:
    """Count each island's extra pieces, by union-find over the edges inside it."""
    for shot in range(y.shape[0]):
        for island in range(y.shape[2]):
            pieces = 0
            for node in range(y.shape[1]):
                parent[node] = node
                pieces += y[shot, node, island] > 0
            for edge in range(len(edges)):
                a, b = edges[edge, 0], edges[edge, 1]
                if (y[shot, a, island] > 0) & (y[shot, b, island] > 0):
                    while parent[a] != a:
                        parent[a] = parent[parent[a]]
                        a = parent[a]
                    while parent[b] != b:
                        parent[b] = parent[parent[b]]
                        b = parent[b]
                    parent[b] = a
                    pieces -= a != b
            found[shot, CONNECTIVITY] += max(0, pieces - 1)
