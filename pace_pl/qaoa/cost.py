"""The cost of one bit string: `L(z; ν) = c(z) + Σ_r ν_r·v_r + (ρ/2)·Σ_r v_r²`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.indicators import INVALID, island_labels
from pace_pl.encoding.terms import count_rules
from pace_pl.islanding.violations import NAMES, violations
from pace_pl.settings import Settings


@dataclass(frozen=True, eq=False)
class Cost:
    """What training minimises the mean, or the CVaR, of.

    A Lagrangian formulation has `c = H / scale`. A slack one has the cut in mean branch weights,
    and a fixed penalty on all six violations.
    """

    formulation: Formulation
    settings: Settings

    @cached_property
    def rules(self) -> tuple[str, ...]:
        """The violations that carry a multiplier."""
        if self.formulation.uses_slack:
            return NAMES
        anchored = self.formulation.indicators.encoding == "e2"
        counted = ("size", "load") if anchored else ("size", "generator", "load")
        return counted + (("connectivity",) if self.settings.connectivity else ())

    @property
    def follows_energy(self) -> bool:
        """Whether the objective is `⟨H⟩` plus penalties, so that `⟨H⟩` can be taken exactly."""
        return not self.formulation.uses_slack and self.settings.cvar == 1

    @property
    def is_energy(self) -> bool:
        """Whether the objective is `⟨H⟩` alone, because the anchors already meet every rule."""
        y = self.formulation.indicators
        if not self.follows_energy or y.encoding != "e2":
            return False
        groups = y.working.group == np.arange(y.working.islands)[:, None]
        if self.settings.connectivity:
            return False
        return all(
            (groups @ counts >= least).all() for counts, least in count_rules(y.working).values()
        )

    @property
    def first_multipliers(self) -> np.ndarray:
        return np.full(len(self.rules), min(self.settings.multiplier, self.settings.max_multiplier))

    def measure(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c(z), and the violation of each of `rules`, for each row of `bits`."""
        working = self.formulation.problem.working
        values = self.formulation.indicators.evaluate(bits)
        broken = violations(working, values)[:, [NAMES.index(rule) for rule in self.rules]]
        if not self.formulation.uses_slack:
            return self.formulation.ising.energies(bits), broken.astype(float)
        # The algebraic cut rewards invalid nodes, so their edges count as cut.
        ends = island_labels(values)[:, working.edges]
        is_cut = (ends[..., 0] != ends[..., 1]) | (ends[..., 0] == INVALID)
        return is_cut @ working.weights / (working.weights.mean() or 1.0), broken.astype(float)

    def penalty(self, broken: Any, multipliers: Any) -> Any:
        """`Σ_r ν_r·v_r + (ρ/2)·Σ_r v_r²` for each row of `broken`."""
        return broken @ multipliers + self.settings.quadratic_penalty / 2 * (broken**2).sum(axis=-1)

    def under_cvar(self, costs: Any, shares: Any) -> Any:
        """Values whose mean is the objective: the costs themselves, or their CVaR `utility`."""
        if self.settings.cvar == 1:
            return costs
        return self.utility(costs, self.threshold(costs, shares))

    def threshold(self, costs: Any, shares: Any) -> Any:
        """The cost below which the best `cvar` of the distribution lies."""
        order = jnp.argsort(costs)
        position = jnp.searchsorted(jnp.cumsum(shares[order]), self.settings.cvar)
        return costs[order[jnp.minimum(position, len(costs) - 1)]]

    def utility(self, costs: Any, threshold: Any) -> Any:
        """`t - max(0, t - L) / α`, whose mean is the CVaR, and has its gradient at fixed t.

        CVaR is flat once the best string holds α of the shots, so some of L may be blended in.
        """
        gain, blend = threshold - costs, self.settings.mean_share
        return (1 - blend) * (threshold - gain * (gain > 0) / self.settings.cvar) + blend * costs
