"""Losses: pure functions of the params, the multipliers and a key."""

import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pace_pl.algebra.arrays import is_traced, real_array
from pace_pl.algebra.polynomial import Constraint
from pace_pl.checking import checked
from pace_pl.devices.factory import DEFAULT, as_device, open_backend
from pace_pl.errors import InputError, PaceWarning
from pace_pl.qaoa import estimators
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimators import Estimator, Evaluation, Query
from pace_pl.qaoa.objective import FIELD, Cost
from pace_pl.qaoa.pytree import Node
from pace_pl.qaoa.shot_gradients import SHOT_ESTIMATORS, ParameterShift, Spsa, random_signs
from pace_pl.simulator.device import ExactDevice

_FIRST_MULTIPLIER = 10.0
_SHOTS = 1000


class Lagrangian(Node):
    """What `lagrangian` returns: call it as `loss(params, multipliers, key)`. It is a JAX pytree.

    Attributes:
        ansatz: The ansatz, without the fields of any multipliers.
        multipliers: Where they start, and their default in a call.
        names: The name of each rule.
        exact: Whether values are free of shot noise, and so need no key.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> loss = pace.lagrangian(pace.QAOA(-a - b), [(a + b <= 1).named("not both")])
        >>> loss.names, loss.multipliers.tolist(), loss.exact
        (('not both',), [10.0], True)
    """

    leaves = ("ansatz", "cost", "estimator", "multipliers")

    def __init__(self, ansatz: QAOA, cost: Cost, estimator: Estimator, multipliers: Any) -> None:
        self.ansatz, self.cost = ansatz, cost
        self.estimator, self.multipliers = estimator, multipliers

    @property
    def names(self) -> tuple[str, ...]:
        return self.cost.names

    @property
    def exact(self) -> bool:
        return self.estimator.exact

    @property
    def in_python(self) -> bool:
        return self.estimator.in_python

    def __call__(self, params: Any, multipliers: Any = None, key: Any = None) -> tuple[Any, Any]:
        """The value, and each rule's mean violation. Without a key, any shots are fresh."""
        return self.estimator.value(as_floats(params), self._query(multipliers, key))

    def ansatz_at(self, multipliers: Any) -> QAOA:
        """The ansatz that runs at these multipliers: with their fields, where rules act as such."""
        if FIELD not in self.cost.kinds:
            return self.ansatz
        return self.ansatz.with_fields(self.cost.fields(self.checked(multipliers)))

    def outline(self) -> Any:
        """The circuit at generic angles and multipliers, for sizing it."""
        return self.ansatz_at(np.sqrt(2.0 + np.arange(len(self.names)))).outline()

    def checked(self, multipliers: Any) -> Any:
        """One multiplier for each rule, from that many numbers, from one, or from None."""
        values = real_array(self.multipliers if multipliers is None else multipliers, "multipliers")
        if values.shape not in ((), (len(self.names),)):
            raise InputError(
                f"multipliers must be one number for each of the {len(self.names)} rules, but has "
                f"shape {values.shape}."
            )
        return values * np.ones(len(self.names))

    def first_memory(self) -> Any:
        return self.estimator.first_memory(self.cost)

    def evaluate(
        self, params: Any, multipliers: Any, key: Any, memory: Any
    ) -> tuple[Evaluation, Any]:
        """One step's value, gradient and violations, by the quickest way."""
        return self.estimator.evaluate(params, self._query(multipliers, key), memory)

    def _query(self, multipliers: Any, key: Any) -> Query:
        multipliers = self.checked(multipliers)
        return Query(self.ansatz_at(multipliers), self.cost, multipliers, key)

    def __repr__(self) -> str:
        return f"Lagrangian({self.ansatz!r}, {len(self.names)} rules, {self.estimator.name})"


class OwnLoss(Node):
    """A user's function, with the methods of a Lagrangian that training and the studies call."""

    leaves = ("multipliers",)
    exact, in_python, ansatz = True, False, None

    def __init__(self, function: Callable[..., Any], multipliers: Any = None) -> None:
        if not callable(function):
            raise InputError(f"A loss is a function such as lagrangian(...), not {function!r}.")
        self.function, self.takes_multipliers = function, multipliers is not None
        self.multipliers = real_array(() if multipliers is None else multipliers, "multipliers")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"rule {index}" for index in range(np.size(self.multipliers)))

    def __call__(self, params: Any, multipliers: Any = None, key: Any = None) -> tuple[Any, Any]:
        if self.takes_multipliers:
            return self.function(params, multipliers, key)
        return self.function(params), jnp.zeros(0)

    def ansatz_at(self, multipliers: Any) -> None:
        return None

    def checked(self, multipliers: Any) -> Any:
        return self.multipliers if multipliers is None else multipliers

    def first_memory(self) -> Any:
        return ()

    def evaluate(
        self, params: Any, multipliers: Any, key: Any, memory: Any
    ) -> tuple[Evaluation, Any]:
        both = jax.value_and_grad(self, has_aux=True)
        (value, violations), gradient = both(params, multipliers, key)
        return Evaluation(value, gradient, violations), memory


def as_loss(loss: Any, multipliers: Any = None) -> Lagrangian | OwnLoss:
    """A loss, an ansatz, what `qaoa_energy` returned, or a function of the user's."""
    loss = lagrangian(loss) if isinstance(loss, QAOA) else getattr(loss, "lagrangian", loss)
    return loss if isinstance(loss, Lagrangian | OwnLoss) else OwnLoss(loss, multipliers)


def as_floats(params: Any) -> Any:
    """Params as a pytree of float arrays. Nested lists of plain numbers are one array."""
    is_plain = isinstance(params, list | tuple) and not any(map(np.ndim, jax.tree.leaves(params)))
    return jax.tree.map(
        partial(jnp.asarray, dtype=float), jnp.array(params) if is_plain else params
    )


def lagrangian(
    ansatz: QAOA,
    rules: Iterable[Any] = (),
    *,
    fields: bool | Iterable[bool] = False,
    cost: Any = None,
    multipliers: Any = None,
    quadratic_penalty: Any = 1.0,
    cvar: float = 1.0,
    mean_share: float = 0.0,
    device: Any = DEFAULT,
    shots: int | None = None,
    gradient: str | None = None,
) -> Lagrangian:
    """The mean, or the CVaR, of `L(z; ν) = c(z) + Σ_r ν_r·v_r(z) + (ρ/2)·Σ_r v_r(z)²`.

    For a constraint `g ≤ 0`, v is `max(0, g)`. As a *field* it is g itself, with no square, and
    `ν·g` also joins the phase. That changes RZ angles alone, and `⟨g⟩` is exact at any width.

    Without `shots`, the loss is exact if it has at most 16 qubits, or if it is a mean and each
    rule is a field or touches at most two bits. Otherwise `⟨c⟩` is exact and the penalties come
    from 64 exact samples, or all of a CVaR from 256, with the score function's gradient.

    Args:
        ansatz: The circuit.
        rules: Constraints, and functions from rows of bits to a violation for each row.
        fields: Whether the constraints, which must then be linear, act as fields; or one answer
            for each rule.
        cost: c: a polynomial, a diagonal Hamiltonian, or a function of rows of bits. The default
            is the H of the ansatz.
        multipliers: Where ν starts. The default is 0 for a field, and otherwise 10.
        quadratic_penalty: ρ.
        cvar: Take the mean of this best share of the shots.
        mean_share: The share of the plain mean to blend into a CVaR.
        device: A device string or a PennyLane device. A paid one comes from `pace.device`.
        shots: Estimate everything from this many shots of each circuit.
        gradient: From shots, `"parameter-shift"` or `"spsa"`. The default is the first, or the
            score function on `pace.exact`. SPSA follows only the params through the circuit, and
            parameter shift only the gates of the phase and the mixer.

    Returns:
        A function of `(params, multipliers, key)` that gives the value and each rule's mean v.
        It is differentiable in the params, the multipliers and every traced coefficient.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> loss = pace.lagrangian(pace.QAOA(-a - b), [a + b <= 1])
        >>> value, violations = loss(jnp.zeros((2, 1)), jnp.array([2.0]))
        >>> round(float(value), 6), round(float(violations[0]), 6)
        (-0.375, 0.25)
    """
    if not isinstance(ansatz, QAOA):
        raise InputError(f"Expected an ansatz, and got a {type(ansatz).__name__}. Use QAOA(cost).")
    rules = [rules] if isinstance(rules, Constraint) or callable(rules) else list(rules)
    as_fields = list(fields) if isinstance(fields, Iterable) else [bool(fields)] * len(rules)
    if len(as_fields) != len(rules):
        raise InputError(f"fields has {len(as_fields)} entries, and there are {len(rules)} rules.")
    if not is_traced(quadratic_penalty):
        quadratic_penalty = checked("quadratic_penalty", float(quadratic_penalty), float)
    objective = Cost(
        ansatz,
        cost,
        rules,
        fields=as_fields,
        quadratic_penalty=quadratic_penalty,
        cvar=checked("cvar", cvar, float, positive=True, most=1),
        mean_share=checked("mean_share", mean_share, float, most=1),
    )
    estimator = _estimator(ansatz, objective, device, shots, gradient)
    loss = Lagrangian(ansatz, objective, estimator, _FIRST_MULTIPLIER * ~objective.of_kind(FIELD))
    return loss.replace(multipliers=loss.checked(multipliers))


def qaoa_energy(
    formulation: Any,
    layers: int | None = None,
    *,
    device: Any = DEFAULT,
    shots: int | None = None,
    gradient: str | None = None,
) -> Callable[..., jax.Array]:
    """The function from params to `⟨H⟩`. `jax.jit`, `grad`, `vmap` and `hessian` work on it.

    Args:
        formulation: An ansatz, or anything that `QAOA` takes.
        layers: The depth. The default is 1, or that of the ansatz.
        device: A device string or a PennyLane device. A paid one comes from `pace.device`.
        shots: Estimate the energy from this many shots. The function then takes a JAX key too.
        gradient: From shots, `"parameter-shift"` or `"spsa"`, as in `lagrangian`.

    Returns:
        A function of the params, by default `[gammas, betas]` of shape (2, layers) or flattened.

    Example:
        >>> energy = pace.qaoa_energy(qml.Z(0), layers=1)  # sin 2γ · sin 2β
        >>> jax.grad(energy)(jnp.array([[np.pi / 4], [0.0]])).round(6).ravel().tolist()[1]
        2.0
    """
    ansatz = formulation if isinstance(formulation, QAOA) else QAOA(formulation)
    ansatz = ansatz if layers is None else ansatz.with_layers(layers)
    loss = lagrangian(ansatz, device=device, shots=shots, gradient=gradient)

    def energy(angles: Any, key: Any = None) -> jax.Array:
        return loss(angles, None, key)[0]

    function: Any = jax.jit(energy) if loss.exact else energy
    function.lagrangian = loss
    return function


def _estimator(
    ansatz: QAOA, cost: Cost, device: Any, shots: int | None, gradient: str | None
) -> Estimator:
    if shots is None:
        shots = getattr(getattr(device, "shots", None), "total_shots", None)
    else:
        shots = checked("shots", shots, int, least=1, most=10**7)
    if gradient is not None:
        checked("gradient", gradient, str, choices=tuple(SHOT_ESTIMATORS))
        if shots is None:
            raise InputError(f"gradient={gradient!r} works from shots. Give shots too.")
    simulator = analytic_device(device, ansatz.qubits)
    is_ours = isinstance(simulator, ExactDevice)
    if is_ours and shots and not gradient:
        return estimators.Sampled(simulator, shots, whole=True)
    if not shots and simulator:
        if cost.is_energy:
            return estimators.Energy(simulator)
        if cost.width <= estimators.MAX_ENUMERATED_BITS:
            return estimators.Enumerated(simulator, cost)
        if is_ours:
            few = estimators.PENALTY_SHOTS if cost.follows_energy else estimators.WHOLE_COST_SHOTS
            return estimators.Sampled(simulator, few)
    opened = as_device(device)
    if not shots:
        shots = _SHOTS
        message = f"{opened.name} has no exact value for this, so it comes from {shots:,} shots."
        warnings.warn(f"{message} Give shots to choose.", PaceWarning, stacklevel=3)
    sample = partial(opened.draw, shots=shots)
    if gradient == "spsa":
        return Spsa(sample, shots, partial(random_signs, opened.rng))
    return ParameterShift(sample, shots)


def analytic_device(device: Any, qubits: int) -> Any:
    """The PennyLane device that gives exact values for a device or a string, or else None."""
    if isinstance(device, str) and device.partition("?")[0] == DEFAULT:
        return _shared_simulator(device)
    found = open_backend(device).pennylane_device(qubits)
    if found and found.wires and not set(range(qubits)) <= set(found.wires):
        raise InputError(
            f"The circuit is on wires 0 to {qubits - 1}, and the device has other labels. "
            f"Make it with wires={qubits}."
        )
    return found


@lru_cache(maxsize=32)  # compiled functions are found again only for the same device object
def _shared_simulator(string: str) -> Any:
    return open_backend(string).pennylane_device(1)
