"""Penalty weights in MW, large enough that the ground state is valid and coherent.

docs/method.md proves each bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pace_pl.encoding.register import Register
from pace_pl.encoding.separators import Separator
from pace_pl.islanding.graph import FREE

_MARGIN = 1.05  # turns each bound into a strict inequality
_NEIGHBOUR_SHARE = 0.005  # H_c then adds 1% of the mean weight to each cut edge


@dataclass(frozen=True, eq=False)
class Penalties:
    """The weight of each penalty term, in MW."""

    validity: np.ndarray  # λ_U, one for each node
    coherency: float  # α_G
    neighbours: float  # α_c
    slack: float
    separator: float


def derive_penalties(
    y: Register,
    separators: Sequence[Separator],
    validity: float | None,
    coherency: float | None,
    neighbours: float | None,
    slack: float | None,
) -> Penalties:
    """Fill in each weight that is None, given those before it."""
    working = y.working
    unit = float(working.weights.mean()) or 1.0
    if neighbours is None:
        neighbours = _NEIGHBOUR_SHARE * unit
    # The floor keeps a node whose branches carry nothing from going unpenalised.
    weights = np.maximum(working.weights + 2 * neighbours, 1e-6 * unit)
    degree = np.bincount(working.edges.ravel(), np.repeat(weights, 2), working.nodes)
    # Meeting the counting rules can cost any cut, so under slack every penalty must outweigh all.
    any_cut = float(weights.sum()) if y.spare_bits else 0.0
    if slack is None:
        slack = _MARGIN * any_cut

    anchors = working.group != FREE
    if coherency is None:
        around_groups = np.bincount(working.group[anchors], degree[anchors])
        coherency = _MARGIN * (any_cut or float(around_groups.sum() - around_groups.max()))

    if validity is not None:
        return Penalties(np.full(working.nodes, validity), coherency, neighbours, slack, unit)
    bound = 1.5 * degree + coherency * (anchors.sum() - 1) * anchors + any_cut
    for separator in separators:
        bound[list(separator.nodes)] += unit
    return Penalties(_MARGIN * bound, coherency, neighbours, slack, unit)
