"""Ways to get the objective and its gradient from the local simulator.

Multipliers are arguments of the compiled functions, so a new value causes no recompile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml

from pace_pl.qaoa.circuit import build_qnode, energy_qnode
from pace_pl.qaoa.cost import Cost

_TRUSTED_STEP = 0.1  # radians


class Evaluation(NamedTuple):
    """The objective at one point, its gradient, and the mean violation of each rule."""

    value: Any
    gradient: Any
    violations: Any


class Objective:
    """The mean, or CVaR, of a Cost, as a function of the angles and the multipliers."""

    name: str
    exact: bool

    def __init__(self, cost: Cost) -> None:
        self.cost = cost

    def evaluate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        raise NotImplementedError

    def nearby_value(self, trial: Any, angles: Any, multipliers: Any, here: Evaluation) -> Any:
        """The value at `trial`, for optimisers that search along a line.

        Shots cannot be drawn inside a line search, so this is a local model with a short step.
        """
        step = trial - angles
        curvature = jnp.linalg.norm(here.gradient) / _TRUSTED_STEP
        return here.value + jnp.vdot(here.gradient + curvature / 2 * step, step)


class ExactObjective(Objective):
    """An objective that is a differentiable JAX function."""

    exact = True

    def __init__(self, cost: Cost) -> None:
        super().__init__(cost)
        self._compiled = jax.jit(jax.value_and_grad(self.loss, has_aux=True))

    def loss(self, angles: Any, multipliers: Any) -> tuple[Any, Any]:
        """The value, and the mean violations."""
        raise NotImplementedError

    def evaluate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        (value, violations), gradient = self._compiled(angles, multipliers)
        return Evaluation(float(value), np.asarray(gradient), np.asarray(violations))

    def nearby_value(self, trial: Any, angles: Any, multipliers: Any, here: Evaluation) -> Any:
        return self.loss(trial, multipliers)[0]


class Energy(ExactObjective):
    """`⟨H⟩` alone. Violations are zero where no rule can bind, and unknown otherwise."""

    name = "energy"

    def __init__(self, cost: Cost, device: Any) -> None:
        super().__init__(cost)
        self._energy = energy_qnode(cost.formulation, device)
        self._violations = np.full(len(cost.rules), 0.0 if cost.is_energy else np.nan)

    def loss(self, angles: Any, multipliers: Any) -> tuple[Any, Any]:
        return self._energy(angles), self._violations


class Enumerated(ExactObjective):
    """The cost of every string of node bits, weighted by its probability."""

    name = "enumerated"

    def __init__(self, cost: Cost, device: Any) -> None:
        super().__init__(cost)
        width = cost.formulation.indicators.node_bits
        self._probabilities = build_qnode(
            cost.formulation, device, lambda: qml.probs(wires=range(width))
        )
        strings = np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1
        self._base, self._broken = cost.measure(strings.astype(np.uint8))

    def loss(self, angles: Any, multipliers: Any) -> tuple[Any, Any]:
        shares = self._probabilities(angles)
        costs = self._base + self.cost.penalty(self._broken, multipliers)
        if self.cost.settings.cvar < 1:
            threshold = self.cost.threshold(costs, jax.lax.stop_gradient(shares))
            costs = self.cost.utility(costs, threshold)
        return shares @ costs, shares @ self._broken


class Sampled(Objective):
    """Exact samples, and the score function: `∇E[f] = E[(f - b)·∇log p]`.

    Where it can be, `⟨H⟩` is taken exactly and only the penalties are estimated. The baseline b
    of each shot is the mean of the others, which keeps the estimate of a mean unbiased.
    """

    name = "sampled"
    exact = False

    def __init__(self, cost: Cost, device: Any, shots: int) -> None:
        from pace_pl.simulator.measurements import log_likelihood

        super().__init__(cost)
        formulation = cost.formulation
        wires = range(formulation.qubits)
        self._draw = jax.jit(
            build_qnode(formulation, device, lambda: qml.sample(wires=wires), shots)
        )
        self._score = jax.jit(jax.grad(build_qnode(formulation, device, log_likelihood)))
        self._energy = Energy(cost, device) if cost.follows_energy else None

    def evaluate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        bits = np.asarray(self._draw(angles), dtype=np.uint8)
        shots = len(bits)
        base, broken = self.cost.measure(bits)
        costs = self.cost.penalty(broken, multipliers)
        if self._energy:
            value, gradient, _ = self._energy.evaluate(angles, multipliers)
        else:
            value, gradient, costs = 0.0, np.zeros_like(angles), base + costs
        if self.cost.settings.cvar < 1:
            threshold = self.cost.threshold(costs, np.full(shots, 1 / shots))
            costs = self.cost.utility(costs, float(threshold))
        if np.ptp(costs) > 0:
            weights = (costs - costs.mean()) / (shots - 1)
            gradient = gradient + np.asarray(self._score(angles, bits, weights))
        return Evaluation(value + float(costs.mean()), gradient, broken.mean(axis=0))
