"""The terms of the Hamiltonian, each written once over the indicators Y."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from pace_pl.encoding.indicators import Indicators, product
from pace_pl.encoding.separators import Separator
from pace_pl.islanding.graph import FREE, WorkingGraph


def _total(y: Indicators, forms: Sequence[sparse.sparray]) -> sparse.sparray:
    return sum(forms, start=sparse.csr_array((y.qubits + 1,) * 2))


def _together(y: Indicators, pairs: np.ndarray, weights: Any = 1.0) -> sparse.sparray:
    """`Σ_(i,j) w_ij Σ_k Y[i,k]·Y[j,k]`: the weight of the pairs that share an island."""
    return _total(y, [product(k[pairs[:, 0]], k[pairs[:, 1]], weights) for k in y.islands])


def cut(y: Indicators, weights: np.ndarray) -> sparse.sparray:
    """`H_f = -Σ_(i,j) w_ij Σ_k Y[i,k]·Y[j,k]`."""
    return -_together(y, y.working.edges, weights)


def validity(y: Indicators, weights: np.ndarray) -> sparse.sparray:
    """`Σ_i λ_i·H_U,i`, which is zero exactly where every node is in one island."""
    if y.encoding == "onehot":
        surplus = sum(y.islands) - y.one(y.working.nodes)
        return product(surplus, surplus, weights)
    return _total(y, [product(a, b, weights) for a, b in combinations(y.islands[:-1], 2)])


def coherency(y: Indicators) -> sparse.sparray:
    """`H_G`: `(Y[a,k] - Y[b,k])²` within a group, and `Y[a,k]·Y[b,k]` between groups."""
    group = y.working.group
    # Anchors without bits are where they belong, and add nothing.
    anchors = y.encoded[group[y.encoded] != FREE]
    pairs = anchors[np.column_stack(np.triu_indices(len(anchors), k=1))]
    same = group[pairs[:, 0]] == group[pairs[:, 1]]
    differences = [k[pairs[same, 0]] - k[pairs[same, 1]] for k in y.islands]
    return _total(y, [product(d, d) for d in differences]) + _together(y, pairs[~same])


def neighbours(y: Indicators) -> sparse.sparray:
    """`H_c = Σ_k Σ_i (Y[i,k] - Σ_(j next to i) Y[i,k]·Y[j,k])`."""
    return product(y.one(y.working.nodes), sum(y.islands)) - 2 * _together(y, y.working.edges)


def separated(y: Indicators, separators: Sequence[Separator]) -> sparse.sparray:
    """`Σ_S Π_(i in S) (1 - Y[i,k])`: the separators of which island k holds no node."""
    forms = []
    for separator in separators:
        outside = y.one(len(separator.nodes)) - y.islands[separator.island][list(separator.nodes)]
        forms.append(product(outside[:1], outside[1:] if len(separator.nodes) == 2 else y.one(1)))
    return _total(y, forms)


def count_rules(working: WorkingGraph) -> dict[str, tuple[np.ndarray, int]]:
    """For each counting rule: what each node adds, and the least that an island must have."""
    return {
        "size": (working.sizes, working.min_size),
        "generator": (working.is_generator.astype(np.int64), 1),
        "load": (working.is_load.astype(np.int64), 1),
    }


def slack_widths(working: WorkingGraph) -> list[int]:
    """The bits that one island needs to count its surplus under each rule."""
    return [
        max(int(counts.sum()) - least, 0).bit_length()
        for counts, least in count_rules(working).values()
    ]


def slack(y: Indicators) -> sparse.sparray:
    """`Σ_k Σ_rules (count - bound - s)²`, each s a binary register among the spare bits."""
    forms, wire = [], y.node_bits
    rules = list(zip(count_rules(y.working).values(), slack_widths(y.working), strict=True))
    for island in y.islands:
        for (counts, least), width in rules:
            surplus = 2.0 ** np.arange(width) @ y.bit(np.arange(wire, wire + width))
            residual = sparse.csr_array([counts @ island - surplus]) - least * y.one(1)
            forms.append(product(residual, residual))
            wire += width
    return _total(y, forms)
