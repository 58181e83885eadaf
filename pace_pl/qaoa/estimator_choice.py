"""Which estimator the local simulator can afford. It goes by estimates, never by the clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pace_pl.errors import CapacityError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimators import (
    MAX_ENUMERATED_BITS,
    PENALTY_SHOTS,
    WHOLE_COST_SHOTS,
    Energy,
    Enumerated,
    Estimator,
    Sampled,
)
from pace_pl.qaoa.objective import Cost
from pace_pl.simulator.measurements import log_likelihood, z_sum

QUICK_STEP_SECONDS = 0.15
_FEWEST_SHOTS = 32
_LEAST_SHARE = 1 / 8  # of steps that draw; Adam's momentum forgets a rarer draw before the next

Choice = Callable[[], Estimator] | None  # made late, since enumerating takes a moment


@dataclass(frozen=True)
class Planner:
    """Asks a `pace.exact` device what each way of training one circuit would take."""

    ansatz: QAOA
    cost: Cost
    device: Any

    def whole(self, seconds: float) -> Choice:
        """What estimates the whole cost, if a step of it fits in `seconds`."""
        cost, device = self.cost, self.device
        if cost.is_energy:
            return self.energy_alone(seconds)
        # Slack registers can make even a few node bits slow to enumerate.
        quick, wires = min(seconds, QUICK_STEP_SECONDS), range(cost.width)
        if cost.width <= MAX_ENUMERATED_BITS and self._seconds(qml.probs(wires=wires)) <= quick:
            return lambda: Enumerated(device, cost)

        if cost.follows_energy:
            seconds -= self._energy_seconds()
        shots = PENALTY_SHOTS if cost.follows_energy else WHOLE_COST_SHOTS
        needed = self._score_seconds(shots)
        # Fewer shots only add variance, which is a better price than a slow step.
        while shots > _FEWEST_SHOTS and min(seconds, QUICK_STEP_SECONDS) < needed < math.inf:
            shots //= 2
            needed = self._score_seconds(shots)
        return (lambda: Sampled(device, shots)) if needed <= seconds else None

    def thinned(self, seconds: float) -> Choice:
        """Where `whole` does not fit: the same, with draws at only some steps."""
        if not self.cost.follows_energy:
            return None
        seconds -= self._energy_seconds()
        if seconds <= 0:
            return None
        share = seconds / self._score_seconds(_FEWEST_SHOTS)
        if share < _LEAST_SHARE:
            return None
        return lambda: Sampled(self.device, _FEWEST_SHOTS, share)

    def energy_alone(self, seconds: float) -> Choice:
        """What estimates the polynomial part alone, if a step of it fits in `seconds`."""
        return (lambda: Energy(self.device)) if self._energy_seconds() <= seconds else None

    def step_seconds(self, estimator: Estimator) -> float:
        """The mean time of one step with one of the estimators above."""
        if isinstance(estimator, Enumerated):
            return self._seconds(qml.probs(wires=range(self.cost.width)))
        if not isinstance(estimator, Sampled):
            return self._energy_seconds()
        drawing = estimator.share * self._score_seconds(estimator.shots)
        return drawing + (self._energy_seconds() if self.cost.follows_energy else 0)

    def sampling_seconds(self, shots: int) -> float:
        return self._seconds(qml.sample(wires=range(self.ansatz.qubits)), shots)

    def _energy_seconds(self) -> float:
        basis = self.cost.basis
        return self._seconds(z_sum(basis.words, np.ones(len(basis))))

    def _score_seconds(self, shots: int) -> float:
        """The time to draw shots, and to differentiate their likelihood."""
        bits = np.zeros((shots, self.ansatz.qubits), dtype=np.uint8)
        return self.sampling_seconds(shots) + self._seconds(log_likelihood(bits, np.ones(shots)))

    def _seconds(self, measurement: Any, shots: int | None = None) -> float:
        """The time on two cores, or infinity if the answer is refused or approximate unasked."""
        tape = self.ansatz.outline().copy(measurements=[measurement], shots=shots)
        try:
            plan = self.device.plan(tape)
        except CapacityError:
            return math.inf
        # More cores let more work through, but must not choose another estimator or depth.
        slowest = max((part.reference_seconds or 0 for part in plan.components), default=0)
        is_wanted = plan.exact or self.device.method == "mps"
        fits = slowest <= self.device.limits.max_seconds
        return plan.reference_seconds if is_wanted and fits else math.inf
