"""Which objective, and what depth, the local simulator can afford. It goes by estimates alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pace_pl.errors import CapacityError
from pace_pl.qaoa.circuit import outline_tape
from pace_pl.qaoa.cost import Cost
from pace_pl.qaoa.objectives import MAX_ENUMERATED_BITS, Energy, Enumerated, Objective, Sampled
from pace_pl.simulator.measurements import log_likelihood

_PENALTY_SHOTS = 64  # enough beside an exact ⟨H⟩
_WHOLE_COST_SHOTS = 256
_FEWEST_SHOTS = 32
_LEAST_SHARE = 1 / 8  # of steps that draw; Adam's momentum forgets a rarer draw before the next
# A depth is a default only if a step and the final sampling are this quick.
_QUICK_STEP_SECONDS = 0.15
_QUICK_SAMPLING_SECONDS = 20.0
_DEFAULT_LAYERS = 2
_GROWN_LAYERS = 8


@dataclass(frozen=True)
class Planner:
    """Asks a `pace.exact` device what each way of training would take."""

    cost: Cost
    device: Any

    def default_layers(self) -> int:
        """The greatest default depth that is exact and quick, or else 1."""
        settings = self.cost.settings
        ceiling = settings.max_layers or (_GROWN_LAYERS if settings.grow else _DEFAULT_LAYERS)
        layers = 1
        while (
            layers < ceiling
            and self._sampling_seconds(layers + 1, settings.shots) <= _QUICK_SAMPLING_SECONDS
            and self.full_objective(layers + 1, _QUICK_STEP_SECONDS)
        ):
            layers += 1
        return layers

    def full_objective(self, layers: int, seconds: float) -> Callable[[], Objective] | None:
        """What makes the whole objective, if a step of it fits in `seconds`."""
        cost, device = self.cost, self.device
        if cost.is_energy:
            return self.energy_alone(layers, seconds)
        width = cost.formulation.indicators.node_bits
        probabilities = qml.probs(wires=range(width))
        # Slack registers can make even a few node bits slow to enumerate.
        quick = min(seconds, _QUICK_STEP_SECONDS)
        if width <= MAX_ENUMERATED_BITS and self._seconds(layers, probabilities) <= quick:
            return lambda: Enumerated(cost, device)

        if cost.follows_energy:
            seconds -= self._energy_seconds(layers)
        shots = _PENALTY_SHOTS if cost.follows_energy else _WHOLE_COST_SHOTS
        needed = self._score_seconds(layers, shots)
        # Fewer shots only add variance, which is a better price than a slow step.
        while shots > _FEWEST_SHOTS and min(seconds, _QUICK_STEP_SECONDS) < needed < math.inf:
            shots //= 2
            needed = self._score_seconds(layers, shots)
        return (lambda: Sampled(cost, device, shots)) if needed <= seconds else None

    def thinned_objective(self, layers: int, seconds: float) -> Callable[[], Objective] | None:
        """Where `full_objective` does not fit: the same, with draws at only some steps."""
        if not self.cost.follows_energy:
            return None
        seconds -= self._energy_seconds(layers)
        if seconds <= 0:
            return None
        share = seconds / self._score_seconds(layers, _FEWEST_SHOTS)
        if share < _LEAST_SHARE:
            return None
        return lambda: Sampled(self.cost, self.device, _FEWEST_SHOTS, share)

    def energy_alone(self, layers: int, seconds: float) -> Callable[[], Objective] | None:
        """What makes `⟨H⟩` the objective, if a step of it fits in `seconds`."""
        if self._energy_seconds(layers) <= seconds:
            return lambda: Energy(self.cost, self.device)
        return None

    def _energy_seconds(self, layers: int) -> float:
        return self._seconds(layers, qml.expval(self.cost.formulation.hamiltonian))

    def _score_seconds(self, layers: int, shots: int) -> float:
        """The time to draw shots, and to differentiate their likelihood."""
        bits = np.zeros((shots, self.cost.formulation.qubits), dtype=np.uint8)
        likelihood = self._seconds(layers, log_likelihood(bits, np.ones(shots)))
        return self._sampling_seconds(layers, shots) + likelihood

    def _sampling_seconds(self, layers: int, shots: int) -> float:
        return self._seconds(layers, qml.sample(wires=range(self.cost.formulation.qubits)), shots)

    def _seconds(self, layers: int, measurement: Any, shots: int | None = None) -> float:
        """The time for an exact answer, which is infinite where there is none."""
        circuit = outline_tape(self.cost.formulation, layers)
        try:
            plan = self.device.plan(circuit.copy(measurements=[measurement], shots=shots))
        except CapacityError:
            return math.inf
        return plan.seconds if plan.exact else math.inf
