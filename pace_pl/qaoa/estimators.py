"""Ways to get a loss from a simulator, as functions that JAX can compile and differentiate.

Each estimator says what it supports and how long a step takes. The times come from the planner of
`pace.exact`, never from the clock, so that a seed repeats a run on any machine.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from jax.lax import stop_gradient
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess

from pace_pl.algebra.ising import Ising, z_product
from pace_pl.errors import CapacityError
from pace_pl.qaoa.ansatz import QAOA, Gates
from pace_pl.qaoa.objective import FIELD, HINGE, MEASURED, POLYNOMIAL, Objective
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import Node, PyTree, tracers_in
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood, z_sum
from pace_pl.tracing import Array, is_traced

MAX_ENUMERATED_BITS = 16
QUICK_STEP_SECONDS = 0.15
_FEWEST_SHOTS = 32
_LEAST_SHARE = 1 / 8  # of steps that draw; Adam's momentum forgets a rarer draw before the next
_CHANCE_WHEN_CLEAN = 1 / 8  # after one clean draw; each further one halves it
_LEAST_CHANCE = 1 / 32
_BACKPROPAGATING = ("default.qubit", "default.mixed")

SAMPLED_ONCE = (
    "This loss is estimated from shots, so only its first derivatives are right. A Hessian, or a "
    "gradient through `train`, needs a loss whose `exact` is True: leave out `shots`, and past "
    f"{MAX_ENUMERATED_BITS} qubits use a polynomial cost with cvar=1 and rules that are fields."
)


class Evaluation(NamedTuple):
    """The loss at one point, its gradient in the params, and each rule's mean violation."""

    value: Array
    gradient: Params
    violations: Array


class Query(NamedTuple):
    """All that an estimator needs besides the params. The ansatz has the multipliers' fields."""

    ansatz: QAOA
    objective: Objective
    multipliers: Array
    key: Array | None


class Estimator(Node):
    """A way to compute a loss. A subclass gives `value`, and may give a quicker `evaluate`."""

    name: str
    exact = False
    in_python = False  # whether each step must leave JAX, to reach a device
    # The error to raise for a second derivative, or None where that is right.
    second_derivative_error: str | None = SAMPLED_ONCE

    def supports(self, objective: Objective) -> bool:
        """Return whether it can estimate this objective."""
        return True

    def seconds(self, ansatz: QAOA, objective: Objective) -> float:
        """Return the estimated time of one step, or infinity if it is unknown or out of reach."""
        return math.inf

    def within(self, seconds: float, ansatz: QAOA, objective: Objective) -> Self | None:
        """Return this estimator, or a cheaper one of its kind, if a step fits in `seconds`."""
        return self if self.seconds(ansatz, objective) <= seconds else None

    def value(self, params: Params, query: Query) -> tuple[Array, Array]:
        """Return the loss and the mean violations. Their derivatives are the gradient estimates."""
        raise NotImplementedError

    def first_memory(self, objective: Objective) -> PyTree:
        """Return what `evaluate` remembers between steps, as it is before the first."""
        return ()

    def evaluate(self, params: Params, query: Query, memory: PyTree) -> tuple[Evaluation, PyTree]:
        """Return what one step of training needs, and the memory for the next."""
        return _differentiated(self.value, params, query), memory


class Analytic(Estimator):
    """An exact value from one measurement without shots."""

    exact = True

    def __init__(self, device: Device) -> None:
        self.device = device
        if _is_inside_jax(device):
            self.second_derivative_error = None
        else:
            self.second_derivative_error = (
                f"{device.name} gives only first derivatives. For a Hessian, or a gradient "
                "through `train`, use pace.exact or default.qubit."
            )

    def measurement(self, objective: Objective) -> MeasurementProcess:
        """Return a measurement that takes as long as this estimator's, for the planner."""
        raise NotImplementedError

    def seconds(self, ansatz: QAOA, objective: Objective) -> float:
        return planned_seconds(self.device, ansatz, self.measurement(objective))


class Energy(Analytic):
    """The polynomial part of the objective, exactly. The violation of any other rule is NaN."""

    name = "energy"

    def supports(self, objective: Objective) -> bool:
        return objective.is_energy

    def measurement(self, objective: Objective) -> MeasurementProcess:
        return z_sum(objective.basis.words, np.ones(len(objective.basis)))

    def value(self, params: Params, query: Query) -> tuple[Array, Array]:
        objective = query.objective
        known = np.flatnonzero(objective.of_kind(FIELD, POLYNOMIAL))
        energy = objective.energy(query.multipliers) if len(known) else objective.table[0]
        rows = [energy, *(objective.table[1 + rule] for rule in known)]
        means = self._means(query.ansatz.gates(params), query, rows)
        return means[0], jnp.full(len(objective.names), jnp.nan).at[known].set(means[1:])

    def evaluate(self, params: Params, query: Query, memory: PyTree) -> tuple[Evaluation, PyTree]:
        objective = query.objective
        known = objective.of_kind(FIELD, POLYNOMIAL)
        if not (known.any() and isinstance(self.device, ExactDevice)):
            return super().evaluate(params, query, memory)

        def energy(params: Params, coefficients: Array) -> Array:
            return self._means(query.ansatz.gates(params), query, [coefficients])[0]

        # The gradient in the coefficients is every word's mean, so one simulation gives all.
        both = jax.value_and_grad(energy, argnums=(0, 1))
        value, (gradient, words) = both(params, jnp.asarray(objective.energy(query.multipliers)))
        violations = jnp.where(known, objective.table[1:] @ words, jnp.nan)
        return Evaluation(value, gradient, violations), memory

    def _means(self, gates: Gates, query: Query, rows: list[Array]) -> Array:
        basis = query.objective.basis

        def measured(measure: Callable[[], object]) -> Array:
            return jnp.stack(jax.tree.leaves(_run(query.ansatz, gates, self.device, measure)))

        if isinstance(self.device, ExactDevice):
            return measured(lambda: [z_sum(basis.words, row) for row in rows])
        if len(rows) == 1 and not is_traced(rows[0]):
            return measured(lambda: qml.expval(Ising(basis, rows[0]).to_hamiltonian()))
        # Other simulators' adjoint methods do not differentiate an observable.
        words = measured(lambda: [qml.expval(z_product(word)) for word in basis.words[1:]])
        return jnp.stack([row[0] + row[1:] @ words for row in rows])


class Enumerated(Analytic):
    """The objective of every string, weighted by its probability."""

    name = "enumerated"

    def supports(self, objective: Objective) -> bool:
        return objective.width <= MAX_ENUMERATED_BITS

    def measurement(self, objective: Objective) -> MeasurementProcess:
        return qml.probs(wires=range(objective.width))

    def within(self, seconds: float, ansatz: QAOA, objective: Objective) -> Self | None:
        # Slack registers can make even a few node bits slow to enumerate, and samples then serve.
        return super().within(min(seconds, QUICK_STEP_SECONDS), ansatz, objective)

    def value(self, params: Params, query: Query) -> tuple[Array, Array]:
        ansatz, objective, multipliers, _ = query
        measure = partial(self.measurement, objective)
        shares = _run(ansatz, ansatz.gates(params), self.device, measure)
        return objective.mean(objective.all_scores(), shares, multipliers)


class _Memory(NamedTuple):
    """What `Sampled` keeps: the chance of the next draw, and the penalties at the latest look."""

    chance: Array
    has_looked: Array
    value: Array
    violations: Array


class Sampled(Estimator):
    """Samples of `pace.exact`, with the score function's gradient: `∇E[f] = E[(f - b)·∇log p]`.

    Unless the `whole` objective is to come from the shots, its polynomial part is exact. The
    baseline b of each shot is the mean of the others, which keeps the gradient of a mean unbiased.

    On wide grids no shot may break a rule for many steps. After such a draw, training makes the
    next only by chance and weights it up to match, which saves most of the time and adds no bias.

    Where draws are slow, only a random `share` of the steps looks at the penalties at all. Their
    gradient is weighted up in the same way. Their value is carried over from the latest look, so
    that a start cannot win by not having been looked at.
    """

    name = "sampled"
    leaves = ("share",)

    def __init__(
        self, device: ExactDevice, shots: int, share: float = 1.0, whole: bool = False
    ) -> None:
        self.device, self.shots, self.share, self.whole = device, shots, share, whole

    def seconds(self, ansatz: QAOA, objective: Objective) -> float:
        return self._exact_seconds(ansatz, objective) + self.share * self._draw_seconds(ansatz)

    def within(self, seconds: float, ansatz: QAOA, objective: Objective) -> Self | None:
        seconds -= self._exact_seconds(ansatz, objective)
        if seconds <= 0:
            return None
        # Fewer shots only add variance, which is a better price than a slow step.
        found, needed = self, self._draw_seconds(ansatz)
        while found.shots > _FEWEST_SHOTS and min(seconds, QUICK_STEP_SECONDS) < needed < math.inf:
            found = found.replace(shots=found.shots // 2)
            needed = found._draw_seconds(ansatz)
        if needed <= seconds:
            return found
        if self._is_whole(objective):
            return None
        found = self.replace(shots=_FEWEST_SHOTS)
        share = seconds / found._draw_seconds(ansatz)
        return found.replace(share=min(share, 1.0)) if share >= _LEAST_SHARE else None

    def value(self, params: Params, query: Query) -> tuple[Array, Array]:
        value, violations = self._from_draw(params, query, with_rules=True)
        if self._is_whole(query.objective):
            return value, violations
        energy, known = Energy(self.device).value(params, query)
        return energy + value, _either(query.objective, violations, known)

    def first_memory(self, objective: Objective) -> _Memory:
        nothing = np.zeros(len(objective.names))
        return _Memory(np.ones(()), np.zeros((), bool), np.zeros(()), nothing)

    def evaluate(self, params: Params, query: Query, memory: PyTree) -> tuple[Evaluation, PyTree]:
        if self._is_whole(query.objective):
            return _differentiated(self._from_draw, params, query), memory
        assert query.key is not None
        energy, _ = Energy(self.device).evaluate(params, query, ())
        dice = jax.random.uniform(jax.random.fold_in(query.key, 1), (2,))
        share = jnp.where(memory.has_looked, self.share, 1.0)
        looks = dice[0] < share
        draws = looks & (dice[1] < memory.chance)
        drawn = jax.lax.cond(
            draws,
            lambda: _differentiated(self._from_draw, params, query),
            lambda: jax.tree.map(jnp.zeros_like, energy),
        )
        drawn = jax.tree.map(lambda part: part / memory.chance, drawn)
        is_clean = ~(drawn.violations * query.objective.of_kind(HINGE, MEASURED)).any()
        rarer = jnp.clip(memory.chance / 2, _LEAST_CHANCE, _CHANCE_WHEN_CLEAN)
        memory = _Memory(
            jnp.where(draws, jnp.where(is_clean, rarer, 1.0), memory.chance),
            memory.has_looked | looks,
            jnp.where(looks, drawn.value, memory.value),
            jnp.where(looks, drawn.violations, memory.violations),
        )
        gradient = jax.tree.map(lambda a, b: a + b / share, energy.gradient, drawn.gradient)
        violations = _either(query.objective, memory.violations, energy.violations)
        return Evaluation(energy.value + memory.value, gradient, violations), memory

    def _is_whole(self, objective: Objective) -> bool:
        return self.whole or not objective.follows_energy

    def _exact_seconds(self, ansatz: QAOA, objective: Objective) -> float:
        return 0.0 if self._is_whole(objective) else Energy(self.device).seconds(ansatz, objective)

    def _draw_seconds(self, ansatz: QAOA) -> float:
        """Return the time to draw the shots, and to differentiate their likelihood."""
        score = log_likelihood(np.zeros((self.shots, ansatz.width), np.uint8), np.ones(self.shots))
        drawing = sampling_seconds(self.device, ansatz, self.shots)
        return drawing + planned_seconds(self.device, ansatz, score)

    def _from_draw(
        self, params: Params, query: Query, with_rules: bool = False
    ) -> tuple[Array, Array]:
        """Return the part of the loss that comes from shots, and the mean violations.

        The violations have a gradient only `with_rules`, as each takes a simulation of its own.
        """
        ansatz, objective, multipliers, key = query
        gates, wires = ansatz.gates(params), range(ansatz.width)
        device = self.device if key is None else self.device.with_seed(key)
        bits = _run(
            ansatz, stop_gradient(gates), device, lambda: qml.sample(wires=wires), self.shots
        )
        bits = bits.reshape(self.shots, -1).astype(jnp.uint8)
        is_whole, scores = self._is_whole(objective), objective.scores(bits)
        costs = (objective.totals if is_whole else objective.penalties)(scores, multipliers)
        costs = objective.under_cvar(costs, np.full(self.shots, 1 / self.shots))
        if not (tracers_in(gates) or ansatz.traced_pieces()):
            return jnp.mean(costs), jnp.mean(scores[:, 1:], axis=0)

        def mean(values: Array) -> Array:
            # Equal values give weights of exactly 0, which the simulator skips.
            deviations = stop_gradient(values - values[0])
            weights = (deviations - deviations.mean()) / (self.shots - 1)
            if self.shots == 1:  # there is no other shot to serve as a baseline
                weights = stop_gradient(values)
            score = _run(ansatz, gates, self.device, lambda: log_likelihood(bits, weights))
            return values.mean() + (score - stop_gradient(score))

        follows = with_rules & (is_whole | objective.of_kind(HINGE, MEASURED))
        violations = jnp.mean(scores[:, 1:], axis=0)
        for rule in np.flatnonzero(follows):
            violations = violations.at[rule].set(mean(scores[:, 1 + rule]))
        return mean(costs), violations


def sampling_seconds(device: Device, ansatz: QAOA, shots: int) -> float:
    """Return the estimated time to sample the circuit."""
    return planned_seconds(device, ansatz, qml.sample(wires=range(ansatz.qubits)), shots)


def planned_seconds(
    device: Device, ansatz: QAOA, measurement: MeasurementProcess, shots: int | None = None
) -> float:
    """Return the time of a measurement on two cores.

    It is infinite if the device cannot plan, refuses, or would approximate without being asked to.
    """
    if not isinstance(device, ExactDevice):
        return math.inf
    try:
        plan = device.plan(ansatz.outline().copy(measurements=[measurement], shots=shots))
    except CapacityError:
        return math.inf
    # More cores let more work through, but must not choose another estimator or depth.
    slowest = max((part.reference_seconds or 0 for part in plan.components), default=0)
    is_wanted = plan.exact or device.method == "mps"
    fits = slowest <= device.limits.max_seconds
    return plan.reference_seconds if is_wanted and fits else math.inf


def _run(
    ansatz: QAOA,
    gates: Gates,
    device: Device,
    measure: Callable[[], object],
    shots: int | None = None,
) -> PyTree:
    """Run the ansatz as a QNode, on wires 0 … n - 1."""

    def circuit(gates: Gates) -> object:
        ansatz.apply(gates, range(ansatz.qubits))
        return measure()

    # PennyLane's plain JAX interface cannot take a vmap to a device that is outside JAX.
    interface = "jax" if _is_inside_jax(device) else "jax-jit"
    return qml.QNode(circuit, device, interface=interface, shots=shots)(gates)


def _is_inside_jax(device: Device) -> bool:
    return isinstance(device, ExactDevice) or device.name in _BACKPROPAGATING


def _differentiated(
    value: Callable[[Params, Query], tuple[Array, Array]], params: Params, query: Query
) -> Evaluation:
    (found, violations), gradient = jax.value_and_grad(value, has_aux=True)(params, query)
    return Evaluation(found, gradient, violations)


def _either(objective: Objective, from_shots: Array, exact: Array) -> Array:
    return jnp.where(objective.of_kind(HINGE, MEASURED), from_shots, exact)
