"""Consent to spend, asked once before a run and enforced before every submission."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from pace_pl.devices.estimate import Estimate, dollars
from pace_pl.errors import InputError

_log = logging.getLogger(__name__)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allowance:
    """The most that a run may use. None is no limit of that kind.

    A budget caps every dollar. A confirmation covers the work that was shown, so a failed job
    that the user asks to send again is not counted against it twice.
    """

    usd: float | None
    shots: int | None = None
    is_budget: bool = True

    @classmethod
    def of_budget(cls, budget: float) -> "Allowance":
        if isinstance(budget, bool) or not (isinstance(budget, Real) and 0 <= budget < math.inf):
            raise InputError(f"The budget must be 0 or more US dollars, not {budget!r}.")
        return cls(float(budget))

    def covers(self, usd: float | None, shots: int) -> bool:
        """Whether a total is within the limits. An unknown price is within no dollar limit."""
        affordable = self.usd is None or (usd is not None and usd <= self.usd + _ROUNDING)
        return affordable and (self.shots is None or shots <= self.shots)


def authorise(
    estimate: Estimate,
    *,
    budget: float | None = None,
    confirm: Callable[[Estimate], bool] | None = None,
) -> Allowance:
    """The allowance for a run, from a budget in US dollars or else a confirmation."""
    allowance = None if budget is None else Allowance.of_budget(budget)
    if not estimate.paid:
        return Allowance(0.0)
    if allowance is not None:
        _check_budget(estimate, allowance)
        _log.info("Within the budget:\n%s", estimate)
        return allowance
    if confirm is None:
        raise InputError(
            f"This is a paid run, and nothing was sent.\n{estimate}\n"
            "Confirm it, or give a budget in US dollars."
        )
    if not confirm(estimate):
        raise InputError("The run was not confirmed, and nothing was sent.")
    return Allowance(estimate.cost_usd, estimate.shots, is_budget=False)


def _check_budget(estimate: Estimate, allowance: Allowance) -> None:
    if estimate.cost_usd is None:
        raise InputError(
            f"The cost of this run is unknown, so no budget can be held. Nothing was sent.\n"
            f"{estimate}\nGive the price, or confirm the run without a budget."
        )
    if not allowance.covers(estimate.cost_usd, estimate.shots):
        raise InputError(
            f"The run may cost {dollars(estimate.cost_usd)}, over the budget of "
            f"{dollars(allowance.usd or 0)}. Nothing was sent.\n{estimate}\n"
            "Use fewer shots or steps, or raise the budget."
        )
