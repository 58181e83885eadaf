"""Losses: pure functions of the params, the multipliers and a key."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pace_pl.algebra.arrays import check_precision, real_array
from pace_pl.algebra.polynomial import Constraint, Polynomial
from pace_pl.checking import checked
from pace_pl.devices.factory import DEFAULT, as_device
from pace_pl.errors import InputError, PaceWarning
from pace_pl.qaoa.ansatz import QAOA, HasIsing
from pace_pl.qaoa.compiling import Fingerprint
from pace_pl.qaoa.estimator_choice import analytic_device, choose_estimator
from pace_pl.qaoa.estimators import Enumerated, Estimator, Evaluation, Query, Sampled
from pace_pl.qaoa.guards import no_derivative, no_second_derivative, tracing_errors
from pace_pl.qaoa.objective import FIELD, BitFunction, Objective
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import Node, PyTree, tracers_in
from pace_pl.qaoa.shot_gradients import (
    SHOT_ESTIMATORS,
    FromShots,
    ParameterShift,
    Spsa,
    random_signs,
)
from pace_pl.tracing import Array, is_autograd_tracer, is_traced, namespace

Multipliers = Array | Sequence[float] | float  # one for each rule, or one for all
_FIRST_MULTIPLIER = 10.0
_DEVICE_SHOTS = 1000
_MOST_SHOTS = 10**7
_LARGEST_SPSA_SCALE = 3.0  # past it, SPSA's step turns a typical qubit by over half a radian


class Loss(Node):
    """What training and the studies need of a loss."""

    ansatz: QAOA | None
    multipliers: Array

    @property
    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def rule_keys(self) -> tuple[str, ...]:
        """What tells each rule from the others, in whatever order they are given."""
        return self.names

    @property
    def exact(self) -> bool:
        return True

    @property
    def in_python(self) -> bool:
        """Whether each step must leave JAX, to reach a device."""
        return False

    @property
    def is_field(self) -> np.ndarray:
        """Which rules act as fields."""
        return np.zeros(len(self.names), bool)

    def __call__(
        self, params: Params, multipliers: Multipliers | None = None, key: Array | None = None
    ) -> tuple[Array, Array]:
        raise NotImplementedError

    def ansatz_at(self, multipliers: Multipliers | None) -> QAOA | None:
        return None

    def checked(self, multipliers: Multipliers | None) -> Array:
        """Return one multiplier for each rule, from that many numbers, from one, or from None."""
        values = real_array(self.multipliers if multipliers is None else multipliers, "multipliers")
        if values.shape not in ((), (len(self.names),)):
            raise InputError(
                f"multipliers must be one number for each of the {len(self.names)} rules, but has "
                f"shape {values.shape}."
            )
        return values * np.ones(len(self.names))

    def default_key(self) -> jax.Array:
        """Return the key for a training that is given none."""
        return jax.random.key(0)

    def first_memory(self) -> PyTree:
        """Return what `evaluate` remembers between steps, as it is before the first."""
        return ()

    def evaluate(
        self, params: Params, multipliers: Multipliers | None, key: Array | None, memory: PyTree
    ) -> tuple[Evaluation, PyTree]:
        """Return one step's value, gradient and violations, and the memory for the next."""
        both = jax.value_and_grad(self, has_aux=True)
        (value, violations), gradient = both(params, multipliers, key)
        return Evaluation(value, gradient, violations), memory

    def frozen(self, params: Params, key: Array) -> tuple["Loss", Fingerprint]:
        """Return the loss to compile, and a fingerprint of what it computes at this moment."""
        raise NotImplementedError


class Lagrangian(Loss):
    """A loss from `lagrangian`. Call it as `loss(params, multipliers, key)`. It is a JAX pytree.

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

    leaves = ("ansatz", "objective", "estimator", "multipliers")
    ansatz: QAOA

    def __init__(
        self, ansatz: QAOA, cost: Objective, estimator: Estimator, multipliers: Array
    ) -> None:
        enumerates = isinstance(estimator, Enumerated)
        self.ansatz = ansatz
        self.objective = cost.enumerated() if enumerates else cost.replace(enumeration=None)
        self.estimator, self.multipliers = estimator, multipliers

    @property
    def names(self) -> tuple[str, ...]:
        return self.objective.names

    @property
    def rule_keys(self) -> tuple[str, ...]:
        return self.objective.rule_keys

    @property
    def exact(self) -> bool:
        return self.estimator.exact

    @property
    def in_python(self) -> bool:
        return self.estimator.in_python

    @property
    def is_field(self) -> np.ndarray:
        return self.objective.of_kind(FIELD)

    def __call__(
        self, params: Params, multipliers: Multipliers | None = None, key: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the value, and each rule's mean violation. Without a key, any shots are fresh."""
        params, query = as_floats(params), self._query(multipliers, key)
        zero = self._guard(params, query)
        value, violations = self.estimator.value(params, query)
        return value + zero, violations + zero

    def with_layers(self, layers: int) -> "Lagrangian":
        """Return the same loss at another depth."""
        return self.replace(ansatz=self.ansatz.with_layers(layers))

    def with_estimator(self, estimator: Estimator) -> "Lagrangian":
        return Lagrangian(self.ansatz, self.objective, estimator, self.multipliers)

    def ansatz_at(self, multipliers: Multipliers | None) -> QAOA:
        """Return the ansatz with the fields of these multipliers, where rules act as fields."""
        if FIELD not in self.objective.kinds:
            return self.ansatz
        return self.ansatz.with_fields(self.objective.fields(self.checked(multipliers)))

    def outline(self) -> QuantumScript:
        """Return the circuit at generic angles and multipliers, for sizing it."""
        return self.ansatz_at(np.sqrt(2.0 + np.arange(len(self.names)))).outline()

    def default_key(self) -> jax.Array:
        rng = self.estimator.rng if isinstance(self.estimator, FromShots) else None
        return jax.random.key(0 if rng is None else rng.integers(2**63))

    def first_memory(self) -> PyTree:
        return self.estimator.first_memory(self.objective)

    def evaluate(
        self, params: Params, multipliers: Multipliers | None, key: Array | None, memory: PyTree
    ) -> tuple[Evaluation, PyTree]:
        query = self._query(multipliers, key)
        if self.estimator.second_derivative_error is None:
            return self.estimator.evaluate(params, query, memory)
        # This is a gradient already, so any derivative of it is a second one.
        zero = no_derivative(self._inputs(params, query), self.estimator.second_derivative_error)
        found, memory = self.estimator.evaluate(params, query, memory)
        return jax.tree.map(lambda part: part + zero, found), memory

    def with_scores(self) -> "Lagrangian":
        """Return the loss with the present values of the user's functions, if it enumerates."""
        if isinstance(self.estimator, Enumerated) and self.objective.live_functions:
            return self.replace(objective=self.objective.tabulated())
        return self

    def frozen(self, params: Params, key: Array) -> tuple["Lagrangian", Fingerprint]:
        loss, ansatz = self.with_scores(), self.ansatz
        found = Fingerprint(None if loss.objective.traced_values() else jax.tree.structure(loss))
        if not ansatz.has_user_code:
            return loss, found

        def circuit(ansatz: QAOA, params: Params) -> PyTree:
            gates = ansatz.gates(params)
            return gates, ansatz.mixing_gates(gates.betas, range(ansatz.qubits))

        return loss, found & Fingerprint.of(circuit, ansatz, params)

    def _query(self, multipliers: Multipliers | None, key: Array | None) -> Query:
        multipliers = self.checked(multipliers)
        return Query(self.ansatz_at(multipliers), self.objective, multipliers, key)

    def _guard(self, params: Params, query: Query) -> Array | float:
        """Return a zero that refuses a second derivative, unless the estimator can give one."""
        error = self.estimator.second_derivative_error
        return no_second_derivative(self._inputs(params, query), error) if error else 0.0

    @staticmethod
    def _inputs(params: Params, query: Query) -> PyTree:
        """Return all that the loss depends on, with what the user's functions hold."""
        ansatz, objective = query.ansatz, query.objective
        held = (ansatz.gates(params), ansatz.traced_pieces()) if ansatz.has_user_code else ()
        return params, query, held, objective.traced_values()

    def __repr__(self) -> str:
        return f"Lagrangian({self.ansatz!r}, {len(self.names)} rules, {self.estimator.name})"


class FunctionLoss(Loss):
    """A user's function of the params, or of `(params, multipliers, key)`."""

    leaves = ("multipliers",)
    ansatz = None

    def __init__(
        self, function: Callable[..., PyTree], multipliers: Multipliers | None = None
    ) -> None:
        self.function, self.takes_multipliers = function, multipliers is not None
        self.multipliers = real_array(() if multipliers is None else multipliers, "multipliers")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"rule {index}" for index in range(np.size(self.multipliers)))

    def __call__(
        self, params: Params, multipliers: Multipliers | None = None, key: Array | None = None
    ) -> tuple[Array, Array]:
        with tracing_errors("The loss"):
            if self.takes_multipliers:
                found = self.function(params, self.checked(multipliers), key)
            else:
                found = self.function(params), np.zeros(0)
        value, violations = (
            found if isinstance(found, tuple | list) and len(found) == 2 else (None,) * 2
        )
        if not isinstance(value, float | int | np.ndarray | np.generic | jax.Array) or np.ndim(
            value
        ):
            raise InputError(
                "A loss must return one number. If you give `multipliers`, it must return that "
                "number and an array of violations."
            )
        return jnp.asarray(value), jnp.asarray(violations)

    def checked(self, multipliers: Multipliers | None) -> Array:
        return self.multipliers if multipliers is None else real_array(multipliers, "multipliers")

    def frozen(self, params: Params, key: Array) -> tuple["FunctionLoss", Fingerprint]:
        return self, Fingerprint.of(self, params, self.multipliers, key)


class EnergyFunction:
    """The function from params to `⟨H⟩` that `qaoa_energy` makes. It can be pickled."""

    def __init__(self, loss: Lagrangian) -> None:
        self.lagrangian = loss

        def energy(params: Params, key: Array | None) -> Array:
            return loss(params, None, key)[0]

        # Compiling would fix the global variables that a user's mixer or start reads.
        is_fixed = loss.exact and not (loss.ansatz.has_user_code or tracers_in(loss))
        self._energy = jax.jit(energy) if is_fixed else energy

    def __call__(self, angles: Params, key: Array | None = None) -> Array:
        is_ready = isinstance(angles, jax.Array | np.ndarray) and angles.dtype == float
        return self._energy(angles if is_ready else as_floats(angles), key)

    def __reduce__(self) -> tuple[type, tuple[Lagrangian]]:
        return type(self), (self.lagrangian,)


def as_loss(loss: object, multipliers: Multipliers | None = None) -> Loss:
    """Return the Loss for a loss, an ansatz, what `qaoa_energy` made, or a user's function."""
    if isinstance(loss, QAOA):
        return lagrangian(loss)
    if isinstance(loss, EnergyFunction):
        return loss.lagrangian
    if isinstance(loss, Loss):
        return loss
    if not callable(loss) or isinstance(loss, Polynomial):
        raise InputError(f"A loss is a function such as lagrangian(QAOA(cost)), not {loss!r}.")
    return FunctionLoss(loss, multipliers)


def as_floats(params: Params) -> Params:
    """Return params as a pytree of float arrays. Nested lists of plain numbers are one array."""
    leaves = jax.tree.leaves(params)
    for leaf in leaves:
        check_precision(leaf, "params")
        if is_autograd_tracer(leaf):
            raise InputError(
                "This loss is a JAX function, so qml.grad cannot differentiate it. Use jax.grad, "
                "or call the ansatz in a QNode of your own."
            )

    def as_array(values: PyTree) -> Array:
        xp = namespace(*jax.tree.leaves(values))
        try:
            array = xp.asarray(values)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise InputError(f"params must be arrays of real numbers, but are {params!r:.80}.")
        return array.astype(float) if is_traced(array) else jax.device_put(array.astype(float))

    is_plain = isinstance(params, list | tuple) and not any(map(np.ndim, leaves))
    return as_array(params) if is_plain or params is None else jax.tree.map(as_array, params)


def lagrangian(
    ansatz: QAOA,
    rules: Iterable[Constraint | BitFunction] = (),
    *,
    fields: bool | Iterable[bool] = False,
    cost: HasIsing | Operator | BitFunction | None = None,
    multipliers: Multipliers | None = None,
    quadratic_penalty: float | Array = 1.0,
    cvar: float = 1.0,
    mean_share: float = 0.0,
    device: str | Device | None = DEFAULT,
    shots: int | None = None,
    gradient: str | None = None,
    fallback_shots: int | None = None,
) -> Lagrangian:
    """Make a loss: the mean, or the CVaR, of `L(z; ν) = c(z) + Σ_r ν_r·v_r(z) + (ρ/2)·Σ_r v_r(z)²`.

    For a constraint `g ≤ 0`, v is `max(0, g)`. As a *field* it is g itself, with no square, and
    `ν·g` also joins the phase. That changes RZ angles alone, and `⟨g⟩` is exact at any width.

    Without `shots`, the loss is exact if it has at most 16 qubits, or if it is a mean and each
    rule is a field or touches at most two bits. Otherwise `⟨c⟩` stays exact where it can, the
    rest comes from `fallback_shots`, and a warning says so.

    A loss from shots has first derivatives only. Any derivative that cannot be given is refused.

    Args:
        ansatz: The circuit.
        rules: Constraints, and functions from rows of bits to a violation for each row. A function
            is given a NumPy array of int64, with a column for each of the ansatz's wires.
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
            score function on `pace.exact`. SPSA moves each param by 0.1, so it is slightly biased,
            and needs a cost that is divided by its `scale`. Through the circuit it differentiates
            only the params.
        fallback_shots: The shots for what has no exact value. On `pace.exact` the default is 64
            for penalties, and 256 for a CVaR or a cost that is a function. Elsewhere it is 1,000.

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
    listed = list(rules) if isinstance(rules, Iterable) and not callable(rules) else [rules]
    as_fields = list(fields) if isinstance(fields, Iterable) else [bool(fields)] * len(listed)
    if len(as_fields) != len(listed):
        raise InputError(f"fields has {len(as_fields)} entries, and there are {len(listed)} rules.")
    if not is_traced(quadratic_penalty):
        quadratic_penalty = checked("quadratic_penalty", float(quadratic_penalty), float)
    objective = Objective(
        ansatz,
        cost,
        listed,
        fields=as_fields,
        quadratic_penalty=quadratic_penalty,
        cvar=checked("cvar", cvar, float, positive=True, most=1),
        mean_share=checked("mean_share", mean_share, float, most=1),
    )
    estimator = _estimator(ansatz, objective, device, shots, gradient, fallback_shots)
    first = _FIRST_MULTIPLIER * ~objective.of_kind(FIELD)
    loss = Lagrangian(ansatz, objective, estimator, first)
    loss.with_scores()  # a function of bits that does not fit says so now
    return loss.replace(multipliers=loss.checked(multipliers))


def qaoa_energy(
    formulation: QAOA | HasIsing | Operator,
    layers: int | None = None,
    *,
    device: str | Device | None = DEFAULT,
    shots: int | None = None,
    gradient: str | None = None,
) -> EnergyFunction:
    """Make the function from params to `⟨H⟩`. `jax.jit`, `grad`, `vmap` and `hessian` work on it.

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
    return EnergyFunction(lagrangian(ansatz, device=device, shots=shots, gradient=gradient))


def _estimator(
    ansatz: QAOA,
    objective: Objective,
    device: str | Device | None,
    shots: int | None,
    gradient: str | None,
    fallback_shots: int | None,
) -> Estimator:
    """Check the arguments of `lagrangian`, choose its estimator, and warn of any surprise."""
    if shots is None:
        shots = getattr(getattr(device, "shots", None), "total_shots", None)
    else:
        shots = checked("shots", shots, int, least=1, most=_MOST_SHOTS)
    if fallback_shots is not None:
        fallback_shots = checked("fallback_shots", fallback_shots, int, least=1, most=_MOST_SHOTS)
    if gradient is not None:
        checked("gradient", gradient, str, choices=tuple(SHOT_ESTIMATORS))
        if shots is None:
            raise InputError(f"gradient={gradient!r} works from shots. Give shots too.")
    simulator = analytic_device(device, ansatz.width)
    found = choose_estimator(
        ansatz,
        objective,
        None if gradient else simulator,
        shots=shots,
        fallback_shots=fallback_shots,
    )
    if found is None:
        opened, count = as_device(device), shots or fallback_shots or _DEVICE_SHOTS
        sample = partial(opened.draw, shots=count)
        rng = None if opened.backend.remote else opened.rng
        found = ParameterShift(sample, count, rng)
        if gradient == "spsa":
            found = Spsa(sample, count, rng, partial(random_signs, opened.rng))
            _check_spsa_scale(ansatz)
    if isinstance(found, Sampled | FromShots) and not (shots or fallback_shots):
        warnings.warn(
            f"This loss on {ansatz.qubits} qubits has no exact value on this device, so it is "
            f"estimated from {found.shots:,} shots, and has first derivatives only. Give shots or "
            "fallback_shots to choose the number.",
            PaceWarning,
            stacklevel=3,
        )
    return found


def _check_spsa_scale(ansatz: QAOA) -> None:
    scale = ansatz.ising.local_field
    if not is_traced(scale) and scale > _LARGEST_SPSA_SCALE:
        warnings.warn(
            f"SPSA moves each param by {Spsa.perturbation}, which is too far for a cost of scale "
            f"{scale:.3g}: its gradients will be badly biased. Divide the cost by its `scale`.",
            PaceWarning,
            stacklevel=4,
        )
