"""Penalty weights in MW, large enough that the ground state is valid and coherent.

docs/method.md proves each bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pace_pl.algebra.arrays import add_up
from pace_pl.encoding.register import Register
from pace_pl.encoding.separators import Separator
from pace_pl.islanding.graph import FREE
from pace_pl.tracing import Array, namespace

Weight: TypeAlias = Array | float
_MARGIN = 1.05  # turns each bound into a strict inequality
_NEIGHBOUR_SHARE = 0.005  # H_c then adds 1% of the mean weight to each cut edge


@dataclass(frozen=True, eq=False)
class Penalties:
    """The weight of each penalty term, in MW. Those that follow from a traced one are traced."""

    validity: Array  # λ_U, one for each node
    coherency: Weight  # α_G
    neighbours: Weight  # α_c
    slack: Weight
    separator: float


def derive_penalties(
    y: Register,
    separators: Sequence[Separator],
    validity: Weight | None,
    coherency: Weight | None,
    neighbours: Weight | None,
    slack: Weight | None,
) -> Penalties:
    """Fill in each weight that is None, given those before it."""
    working = y.working
    unit = float(working.weights.mean()) or 1.0
    if neighbours is None:
        neighbours = _NEIGHBOUR_SHARE * unit
    # The floor keeps a node whose branches carry nothing from going unpenalised.
    xp = namespace(neighbours)
    weights = xp.maximum(working.weights + 2 * neighbours, 1e-6 * unit)
    degree = add_up(xp.repeat(weights, 2), working.edges.ravel(), working.nodes)
    # Meeting the counting rules can cost any cut, so under slack every penalty must outweigh all.
    any_cut = weights.sum() if y.spare_bits else 0.0
    if slack is None:
        slack = _MARGIN * any_cut

    anchors = working.group != FREE
    if coherency is None:
        around = add_up(degree[anchors], working.group[anchors], working.islands)
        coherency = _MARGIN * (any_cut if y.spare_bits else around.sum() - around.max())

    if validity is not None:
        return Penalties(validity * np.ones(working.nodes), coherency, neighbours, slack, unit)
    bound = 1.5 * degree + coherency * (anchors.sum() - 1) * anchors + any_cut
    for separator in separators:
        bound = bound + unit * np.isin(np.arange(working.nodes), separator.nodes)
    return Penalties(_MARGIN * bound, coherency, neighbours, slack, unit)
