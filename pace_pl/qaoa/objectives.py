"""Ways to get the objective and its gradient from the local simulator.

Multipliers are arguments of the compiled functions, so a new value causes no recompile.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml

from pace_pl.qaoa.circuit import build_qnode, energy_qnode
from pace_pl.qaoa.cost import Cost
from pace_pl.simulator.measurements import log_likelihood

MAX_ENUMERATED_BITS = 16
_TRUSTED_STEP = 0.1  # radians
_CHANCE_WHEN_CLEAN = 1 / 8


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
        costs = self.cost.under_cvar(costs, jax.lax.stop_gradient(shares))
        return shares @ costs, shares @ self._broken


class Sampled(Objective):
    """Exact samples, and the score function: `∇E[f] = E[(f - b)·∇log p]`.

    Where it can be, `⟨H⟩` is taken exactly and only the penalties are estimated. The baseline b
    of each shot is the mean of the others, which keeps the estimate of a mean unbiased.

    On wide grids no shot may break a rule for many steps. After such a draw the next is made
    only by chance, and weighted up to match, which saves most of the time and adds no bias.

    Where draws are slow, only a random `share` of the steps looks at the penalties at all. Their
    gradient is weighted up in the same way. Their value is carried over from the latest look, so
    that a start cannot win by not having been looked at.
    """

    name = "sampled"
    exact = False

    def __init__(self, cost: Cost, device: Any, shots: int, share: float = 1.0) -> None:
        super().__init__(cost)
        formulation = cost.formulation
        measure = partial(qml.sample, wires=range(formulation.qubits))
        self._draw = jax.jit(build_qnode(formulation, device, measure, shots))
        self._score = jax.jit(jax.grad(build_qnode(formulation, device, log_likelihood)))
        self._energy = Energy(cost, device) if cost.follows_energy else None
        self._rng = np.random.default_rng(cost.settings.seed or 0)
        self._share, self._chance = share, 1.0
        self._latest: Evaluation | None = None

    def evaluate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        if self._energy is None:
            return self._estimate(angles, multipliers)
        value, gradient, _ = self._energy.evaluate(angles, multipliers)
        share = 1.0 if self._latest is None else self._share
        if self._latest is None or share == 1 or self._rng.random() < share:
            self._latest = self._penalty(angles, multipliers)
            gradient = gradient + self._latest.gradient / share
        return Evaluation(value + self._latest.value, gradient, self._latest.violations)

    def _penalty(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        if self._rng.random() >= self._chance:
            return Evaluation(0.0, np.zeros_like(angles), np.zeros(len(multipliers)))
        penalty = Evaluation(*(part / self._chance for part in self._estimate(angles, multipliers)))
        self._chance = 1.0 if penalty.violations.any() else _CHANCE_WHEN_CLEAN
        return penalty

    def _estimate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        """The part of the objective that is not taken exactly, from one draw."""
        bits = np.asarray(self._draw(angles), dtype=np.uint8)
        shots = len(bits)
        base, broken = self.cost.measure(bits)
        costs = self.cost.penalty(broken, multipliers) + (0 if self._energy else base)
        costs = self.cost.under_cvar(costs, np.full(shots, 1 / shots))
        gradient = np.zeros_like(angles)
        if np.ptp(costs) > 0:
            gradient = np.asarray(self._score(angles, bits, (costs - costs.mean()) / (shots - 1)))
        return Evaluation(float(costs.mean()), gradient, broken.mean(axis=0))
