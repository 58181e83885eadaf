"""Ways to get a loss from a simulator, as functions that JAX can compile and differentiate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from jax.lax import stop_gradient

from pace_pl.algebra.arrays import all_strings, is_traced
from pace_pl.algebra.ising import Ising, z_product
from pace_pl.qaoa.ansatz import QAOA, Gates
from pace_pl.qaoa.objective import FIELD, HINGE, MEASURED, POLYNOMIAL, Cost
from pace_pl.qaoa.pytree import Node
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood, z_sum

MAX_ENUMERATED_BITS = 16
PENALTY_SHOTS = 64  # enough beside an exact energy
WHOLE_COST_SHOTS = 256
_CHANCE_WHEN_CLEAN = 1 / 8  # after one clean draw; each further one halves it
_LEAST_CHANCE = 1 / 32


class Evaluation(NamedTuple):
    """The objective at one point, its gradient in the params, and each rule's mean violation."""

    value: Any
    gradient: Any
    violations: Any


class Query(NamedTuple):
    """What an estimator is asked, but for the params. The ansatz has the multipliers' fields."""

    ansatz: QAOA
    cost: Cost
    multipliers: Any
    key: Any


class Estimator(Node):
    """A subclass gives `value`. It may give a quicker `evaluate`, with a memory between steps."""

    name: str
    exact = False
    in_python = False  # whether each step must leave JAX, to reach a device

    def value(self, params: Any, query: Query) -> tuple[Any, Any]:
        """The objective and the mean violations. Its derivative is the estimate of the gradient."""
        raise NotImplementedError

    def first_memory(self, cost: Cost) -> Any:
        return ()

    def evaluate(self, params: Any, query: Query, memory: Any) -> tuple[Evaluation, Any]:
        return _differentiated(self.value, params, query), memory


class Energy(Estimator):
    """The polynomial part of the cost, exactly. The violation of any other rule is NaN."""

    name = "energy"
    exact = True

    def __init__(self, device: Any) -> None:
        self.device = device

    def value(self, params: Any, query: Query) -> tuple[Any, Any]:
        cost = query.cost
        known = np.flatnonzero(cost.of_kind(FIELD, POLYNOMIAL))
        energy = cost.energy(query.multipliers) if len(known) else cost.table[0]
        rows = [energy, *(cost.table[1 + rule] for rule in known)]
        means = self._means(query.ansatz.gates(params), query, rows)
        return means[0], jnp.full(len(cost.names), jnp.nan).at[known].set(means[1:])

    def evaluate(self, params: Any, query: Query, memory: Any) -> tuple[Evaluation, Any]:
        cost = query.cost
        known = cost.of_kind(FIELD, POLYNOMIAL)
        if not (known.any() and isinstance(self.device, ExactDevice)):
            return super().evaluate(params, query, memory)

        def energy(params: Any, coefficients: Any) -> Any:
            return self._means(query.ansatz.gates(params), query, [coefficients])[0]

        # The gradient in the coefficients is every word's mean, so one simulation gives all.
        both = jax.value_and_grad(energy, argnums=(0, 1))
        value, (gradient, words) = both(params, jnp.asarray(cost.energy(query.multipliers)))
        violations = jnp.where(known, cost.table[1:] @ words, jnp.nan)
        return Evaluation(value, gradient, violations), memory

    def _means(self, gates: Gates, query: Query, rows: list[Any]) -> Any:
        basis = query.cost.basis

        def measured(measure: Callable[[], Any]) -> Any:
            return jnp.stack(jax.tree.leaves(_run(query.ansatz, gates, self.device, measure)))

        if isinstance(self.device, ExactDevice):
            return measured(lambda: [z_sum(basis.words, row) for row in rows])
        if len(rows) == 1 and not is_traced(rows[0]):
            return measured(lambda: qml.expval(Ising(basis, rows[0]).to_hamiltonian()))
        # Other simulators' adjoint methods do not differentiate an observable.
        words = measured(lambda: [qml.expval(z_product(word)) for word in basis.words[1:]])
        return jnp.stack([row[0] + row[1:] @ words for row in rows])


class Enumerated(Estimator):
    """The cost of every string, weighted by its probability."""

    name = "enumerated"
    exact = True
    leaves = ("scores",)

    def __init__(self, device: Any, cost: Cost) -> None:
        self.device, self.scores = device, cost.scores(all_strings(cost.width))

    def value(self, params: Any, query: Query) -> tuple[Any, Any]:
        ansatz, wires = query.ansatz, range(query.cost.width)
        shares = _run(ansatz, ansatz.gates(params), self.device, lambda: qml.probs(wires=wires))
        return query.cost.mean(self.scores, shares, query.multipliers)


class _Memory(NamedTuple):
    """Of `Sampled`: the chance of the next draw, and the penalties at the latest look."""

    chance: Any
    has_looked: Any
    value: Any
    violations: Any


class Sampled(Estimator):
    """Samples of `pace.exact`, and the score function: `∇E[f] = E[(f - b)·∇log p]`.

    Unless the `whole` cost is to come from the shots, its polynomial part is taken exactly where
    it can be. The baseline b of each shot is the mean of the others, which keeps the estimate of
    a mean unbiased.

    On wide grids no shot may break a rule for many steps. After such a draw, training makes the
    next only by chance and weights it up to match, which saves most of the time and adds no bias.

    Where draws are slow, only a random `share` of the steps looks at the penalties at all. Their
    gradient is weighted up in the same way. Their value is carried over from the latest look, so
    that a start cannot win by not having been looked at.
    """

    name = "sampled"
    leaves = ("share",)

    def __init__(self, device: Any, shots: int, share: float = 1.0, whole: bool = False) -> None:
        self.device, self.shots, self.share, self.whole = device, shots, share, whole

    def value(self, params: Any, query: Query) -> tuple[Any, Any]:
        value, violations = self._from_draw(params, query)
        if self._is_whole(query.cost):
            return value, violations
        energy, known = Energy(self.device).value(params, query)
        return energy + value, _either(query.cost, violations, known)

    def first_memory(self, cost: Cost) -> _Memory:
        return _Memory(np.ones(()), np.zeros((), bool), np.zeros(()), np.zeros(len(cost.names)))

    def evaluate(self, params: Any, query: Query, memory: Any) -> tuple[Evaluation, Any]:
        if self._is_whole(query.cost):
            return super().evaluate(params, query, memory)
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
        is_clean = ~(drawn.violations * query.cost.of_kind(HINGE, MEASURED)).any()
        rarer = jnp.clip(memory.chance / 2, _LEAST_CHANCE, _CHANCE_WHEN_CLEAN)
        memory = _Memory(
            jnp.where(draws, jnp.where(is_clean, rarer, 1.0), memory.chance),
            memory.has_looked | looks,
            jnp.where(looks, drawn.value, memory.value),
            jnp.where(looks, drawn.violations, memory.violations),
        )
        gradient = jax.tree.map(lambda a, b: a + b / share, energy.gradient, drawn.gradient)
        violations = _either(query.cost, memory.violations, energy.violations)
        return Evaluation(energy.value + memory.value, gradient, violations), memory

    def _is_whole(self, cost: Cost) -> bool:
        return self.whole or not cost.follows_energy

    def _from_draw(self, params: Any, query: Query) -> tuple[Any, Any]:
        """The part of the objective that is not taken exactly."""
        ansatz, cost, multipliers, key = query
        gates, wires = ansatz.gates(params), range(ansatz.qubits)
        device = self.device if key is None else self.device.with_seed(key)
        bits = _run(
            ansatz, stop_gradient(gates), device, lambda: qml.sample(wires=wires), self.shots
        )
        bits = bits.reshape(self.shots, -1).astype(jnp.uint8)
        scores = cost.scores(bits)
        costs = (cost.totals if self._is_whole(cost) else cost.penalties)(scores, multipliers)
        costs = cost.under_cvar(costs, np.full(self.shots, 1 / self.shots))
        # Equal costs give weights of exactly 0, which the simulator skips.
        deviations = stop_gradient(costs - costs[0])
        weights = (deviations - deviations.mean()) / max(self.shots - 1, 1)
        score = _run(ansatz, gates, self.device, lambda: log_likelihood(bits, weights))
        return costs.mean() + (score - stop_gradient(score)), scores[:, 1:].mean(axis=0)


def _run(
    ansatz: QAOA, gates: Gates, device: Any, measure: Callable[[], Any], shots: int | None = None
) -> Any:
    """The QNode of the ansatz, on wires 0 … n - 1."""

    def circuit(gates: Gates) -> Any:
        ansatz.apply(gates, range(ansatz.qubits))
        return measure()

    return qml.QNode(circuit, device, interface="jax", shots=shots)(gates)


def _differentiated(value: Callable[..., Any], params: Any, query: Query) -> Evaluation:
    (found, violations), gradient = jax.value_and_grad(value, has_aux=True)(params, query)
    return Evaluation(found, gradient, violations)


def _either(cost: Cost, from_shots: Any, exact: Any) -> Any:
    return jnp.where(cost.of_kind(HINGE, MEASURED), from_shots, exact)
