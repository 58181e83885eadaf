"""What a formulation trains on: its ansatz, its rules, and how their multipliers move."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pace_pl.algebra.polynomial import Constraint, Polynomial
from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.indicators import Indicators
from pace_pl.encoding.register import INVALID, island_labels
from pace_pl.islanding.rule_table import COUNTING
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimators import Energy
from pace_pl.qaoa.losses import Lagrangian
from pace_pl.qaoa.objective import FIELD, Cost
from pace_pl.settings import Settings

# A field aims this far inside its bound: a share of the window, or of its spread over random bits.
_WINDOW_SHARE = 0.4
_SPREAD_SHARE = 0.5


class Objective(NamedTuple):
    """A loss, and for each of its rules the margin, and the user's units in one unit of v."""

    loss: Any
    margins: Any = 0.0
    units: Any = 1.0
    is_fixed: bool = False  # whether the multipliers of penalties stay as they start


def objective_of(formulation: Formulation, settings: Settings, simulator: Any) -> Objective:
    """At depth 1, and with the plainest estimator. Planning replaces both.

    A Lagrangian formulation has `c = H / scale`. A slack one has the cut in mean branch weights,
    and a fixed penalty on all six violations.
    """
    y, ansatz = formulation.indicators, QAOA(formulation)
    published, (operating, margins, units) = _published(formulation, settings), _operating(y)
    cost = Cost(
        ansatz,
        _CutOfValid.of(y) if formulation.uses_slack else None,
        published + operating,
        fields=[False] * len(published) + [settings.fields] * len(operating),
        quadratic_penalty=settings.quadratic_penalty,
        cvar=settings.cvar,
        mean_share=settings.mean_share,
    )
    is_field, before = cost.of_kind(FIELD), len(cost.names) - len(operating)
    first = min(settings.multiplier, settings.max_multiplier) * ~is_field
    return Objective(
        Lagrangian(ansatz, cost, Energy(simulator), first),
        np.r_[np.zeros(before), margins] * is_field,
        np.r_[np.ones(before), units],
        formulation.uses_slack,
    )


def _published(formulation: Formulation, settings: Settings) -> list[Any]:
    """The published violations that carry a multiplier."""
    y, working = formulation.indicators, formulation.problem.working
    if formulation.uses_slack:
        return [y.violations()]
    names = [name for name in COUNTING if name != "generator" or y.encoding != "e2"]
    if settings.connectivity:
        return [y.violations(*names, "connectivity")]
    anchors_alone = (working.group[:, None] == np.arange(working.islands))[None]
    if y.encoding == "e2" and not working.rules[: len(COUNTING)].excess(anchors_alone).any():
        return [Constraint(Polynomial(y.qubits), name) for name in names]  # no string breaks one
    return [y.violations(*names)]


def _operating(y: Indicators) -> tuple[list[Any], list[float], list[float]]:
    """Each bound on each island that bits can move, in units of its spread over random bits."""
    table, rules, margins, units = y.working.binding, [], [], []
    for row, rule in y.constraints(table):
        if spread := float(np.linalg.norm(rule.excess.ising.fields)):
            window = (table.most[row] - table.least[row]) / spread
            rules.append(Constraint(rule.excess / spread, rule.name))
            margins.append(min(_WINDOW_SHARE * window, _SPREAD_SHARE))
            units.append(spread)
    return rules, margins, units


@dataclass(frozen=True)
class _CutOfValid:
    """The cut in mean weights. The algebraic cut rewards invalid nodes, so their edges count."""

    width: int
    identity: tuple[Any, ...] = field(repr=False)
    y: Indicators = field(compare=False)

    @classmethod
    def of(cls, y: Indicators) -> "_CutOfValid":
        return cls(y.node_bits, (y.violations(), y.working.weights.tobytes()), y)

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        working = self.y.working
        ends = island_labels(self.y.evaluate(bits))[:, working.edges]
        is_cut = (ends[..., 0] != ends[..., 1]) | (ends[..., 0] == INVALID)
        return is_cut @ working.weights / (working.weights.mean() or 1.0)
