"""The islanding problem as a linear model, complete except for connectivity.

Column `i·K + k` is x[i, k], which is 1 when node i is in island k. For each edge (i, j) and island,
z[e, k] ≥ x[i, k] - x[j, k] costs the edge's weight. Exactly one z of a cut edge is forced to 1.
"""

from collections.abc import Iterable
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.screening import reachable


class Separator(NamedTuple):
    """The island must hold one of `nodes`: always, or if it holds `behind`."""

    island: int
    nodes: tuple[int, ...]
    behind: int | None = None


def linear_model(working: WorkingGraph) -> highspy.Highs:
    count, edges = working.islands, len(working.edges)
    allowed = np.column_stack([reachable(working, k) for k in range(count)])
    anchored = working.group[:, None] == np.arange(count)
    highs = highspy.Highs()
    highs.silent()
    lower = np.concatenate([anchored.ravel(), np.zeros(edges * count)])
    upper = np.concatenate([(allowed | anchored).ravel(), np.ones(edges * count)])
    cost = np.concatenate([np.zeros(anchored.size), np.repeat(working.weights, count)])
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)

    each = sparse.eye_array(count)
    ends = (np.repeat(np.arange(edges), 2), working.edges.ravel())
    slope = sparse.coo_array((np.tile([-1.0, 1.0], edges), ends), shape=(edges, working.nodes))
    _add_rows(highs, sparse.kron(sparse.eye_array(working.nodes), np.ones((1, count))), 1, 1)
    _add_rows(highs, sparse.hstack([sparse.kron(slope, each), sparse.eye_array(edges * count)]), 0)
    fixed = working.group != FREE
    for amount, least in ((working.sizes, working.min_size), (working.is_load, 1)):
        lacking = least - np.bincount(working.group[fixed], amount[fixed])
        for island in np.flatnonzero(lacking > 0):
            # No node counts for more than is lacking, which tightens the relaxation.
            share = np.minimum(amount * ~fixed, lacking[island])
            _add_rows(highs, sparse.kron(share[None], np.eye(count)[[island]]), lacking[island])
    return highs


def add_separators(highs: highspy.Highs, separators: Iterable[Separator], islands: int) -> None:
    for island, nodes, behind in separators:
        members, values = list(nodes), [1.0] * len(nodes)
        if behind is not None:
            members.append(behind)
            values.append(-1.0)
        columns = np.array(members, dtype=np.int32) * islands + island
        highs.addRow(float(behind is None), np.inf, len(members), columns, np.array(values))


def columns_of(working: WorkingGraph, labels: np.ndarray) -> np.ndarray:
    """The model's solution that stands for a labelling."""
    x = np.eye(working.islands)[labels]
    z = np.maximum(x[working.edges[:, 0]] - x[working.edges[:, 1]], 0)
    return np.concatenate([x.ravel(), z.ravel()])


def _add_rows(
    highs: highspy.Highs, matrix: sparse.sparray, lower: float, upper: float = np.inf
) -> None:
    rows = sparse.csr_array(matrix, dtype=np.float64)
    rows.eliminate_zeros()
    limits = np.full(rows.shape[0], float(lower)), np.full(rows.shape[0], float(upper))
    highs.addRows(rows.shape[0], *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
