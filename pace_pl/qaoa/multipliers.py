"""The multiplier loop, as a pure `init` and `update` around an Optax optimiser."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pace_pl.algebra.arrays import real_array
from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import Node
from pace_pl.text import suggest
from pace_pl.tracing import Array, is_traced, namespace

Optimizer: TypeAlias = optax.GradientTransformation
PerRule = Array | Sequence[float] | float  # one number for each rule, or one for all
StepSchedule = Callable[[Array], PerRule]
_LEARNING_RATE = 0.05


class MultiplierState(NamedTuple):
    """The steps taken, the multipliers, the violations summed for them, and Optax's state."""

    count: Array  # type: ignore[assignment]  # it hides tuple.count
    multipliers: Array
    violations: Array
    inner: optax.OptState


class MultiplierMethod(Node):
    """The multiplier loop that `multiplier_method` makes. It is a JAX pytree.

    Example:
        >>> method = pace.multiplier_method(optax.sgd(0.1), every=1, step=2.0)
        >>> state = method.init(jnp.zeros(2), multipliers=[1.0])
        >>> updates, state = method.update(jnp.ones(2), state, violations=jnp.array([0.25]))
        >>> updates.tolist(), state.multipliers.tolist()
        ([-0.1, -0.1], [1.5])
    """

    leaves = ("step", "margin", "max_multiplier")
    is_named = False  # whether we made the optimiser from its name, so that it cannot change

    def __init__(
        self,
        optimizer: Optimizer,
        every: int | tuple[int, ...],
        step: Array | StepSchedule,
        margin: Array,
        most: Array,
    ) -> None:
        self.optimizer, self.every = optimizer, every
        self.schedule = step if callable(step) else None
        self.step = None if callable(step) else step
        self.margin, self.max_multiplier = margin, most

    @property
    def moves(self) -> np.ndarray:
        """Whether each multiplier may move, or one answer for all."""
        return np.asarray(self.step is None or is_traced(self.step) or self.step > 0)

    def check_fits(self, multipliers: Array) -> None:
        for name in "every", "step", "margin", "max_multiplier":
            if (shape := np.shape(getattr(self, name))) not in ((), multipliers.shape):
                raise InputError(
                    f"{name} must be one number, or one for each of the {multipliers.size} "
                    f"multipliers, but has shape {shape}."
                )

    def init(self, params: Params, multipliers: PerRule = ()) -> MultiplierState:
        """Return the first state. A Lagrangian's multipliers start at `loss.multipliers`."""
        values = real_array(multipliers, "multipliers")
        self.check_fits(values)
        count, first, sums = jax.device_put((np.zeros((), int), values, np.zeros(values.shape)))
        return MultiplierState(count, first, sums, self.optimizer.init(params))

    def update(
        self,
        gradient: Params,
        state: MultiplierState,
        params: Params = None,
        violations: PerRule = (),
        **extra: object,
    ) -> tuple[Params, MultiplierState]:
        """Return the updates for `optax.apply_updates`, and the next state. Optax gets `extra`."""
        violations = jnp.asarray(violations, dtype=float)
        if violations.shape != state.multipliers.shape:
            raise InputError(
                f"The state has {state.multipliers.size} multipliers, and violations has shape "
                f"{violations.shape}. Begin with init(params, loss.multipliers)."
            )
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, inner = optimizer.update(gradient, state.inner, params, **extra)
        every = np.array(self.every, int)
        rounds, place = jnp.divmod(state.count, every)
        window = np.maximum(every // 4, 1)
        total = state.violations + jnp.where(place >= every - window, violations, 0.0)
        ends = place == every - 1
        moved = self.ascend(state.multipliers, total / window, rounds)
        multipliers = jnp.where(ends, moved, state.multipliers)
        return updates, MultiplierState(
            state.count + 1, multipliers, jnp.where(ends, 0.0, total), inner
        )

    def ascend(self, multipliers: Array, violations: Array, rounds: Array | int = 0) -> Array:
        """Return the multipliers after one update. One whose violation is NaN stays as it is."""
        step = self.step if self.schedule is None else self.schedule(rounds)  # type: ignore[arg-type]
        xp = namespace(multipliers, violations, step, self.margin, self.max_multiplier)
        excess = xp.nan_to_num(violations + self.margin)
        return xp.clip(multipliers + xp.asarray(step) * excess, 0, self.max_multiplier)

    def after(self, steps: int) -> "MultiplierMethod":
        """Return the method for a fresh state, with its schedule moved on by `steps`."""
        schedule, passed = self.schedule, steps // np.array(self.every, int)
        return self if schedule is None else self.replace(schedule=lambda n: schedule(n + passed))


def multiplier_method(
    optimizer: str | Optimizer = "adam",
    every: int | Iterable[int] = 20,
    *,
    step: PerRule | StepSchedule = 2.0,
    margin: PerRule = 0.0,
    max_multiplier: PerRule = 1e6,
    learning_rate: float | Array | None = None,
) -> MultiplierMethod:
    """Descend in the params, and after each round set `ν ← clip(ν + η·(v + margin), 0, ν_max)`.

    v is a rule's mean violation over the last quarter of the round. That of a field has a sign,
    so its multiplier can fall as well as rise.

    Args:
        optimizer: An Optax optimiser, or the name of one.
        every: The steps in a round: one number, or one for each rule.
        step: η: a number, one for each rule, or a schedule that takes the number of the round.
        margin: How far inside its bound a field's mean should end, so that most shots are too.
        max_multiplier: ν_max.
        learning_rate: For an optimiser given by name; the default is 0.05. It may be traced.

    Returns:
        A pure `init(params, multipliers)` and `update(gradient, state, params, violations)`.
        The multipliers are in `state.multipliers`.

    Example:
        >>> method = pace.multiplier_method(optax.adam(0.05), step=optax.linear_schedule(2, 0, 4))
        >>> method.ascend(jnp.array([1.0]), jnp.array([0.5]), rounds=2).tolist()
        [1.5]
    """
    step = step if callable(step) else real_array(step, "step")
    if not (callable(step) or is_traced(step) or (step >= 0).all()):
        raise InputError(f"step must be at least 0, but is {step}.")
    lengths: int | tuple[int, ...]
    if isinstance(every, Iterable) and np.ndim(every) == 1:  # type: ignore[arg-type]
        lengths = tuple(checked("every", each, int, least=1) for each in every)
    else:
        lengths = checked("every", every, int, least=1)
    method = MultiplierMethod(
        make_optimizer(optimizer, learning_rate),
        lengths,
        step,
        real_array(margin, "margin"),
        real_array(max_multiplier, "max_multiplier"),
    )
    return method.replace(is_named=isinstance(optimizer, str) and _is_plain(learning_rate))


def as_method(method: object) -> MultiplierMethod:
    """Return a MultiplierMethod as it is. A bare optimiser leaves the multipliers fixed."""
    if isinstance(method, MultiplierMethod):
        return method
    return multiplier_method(method, step=0.0)


def make_optimizer(choice: object, learning_rate: float | Array | None = None) -> Optimizer:
    """Return an Optax object as it is, or make the one of that name."""
    if isinstance(choice, str):
        if not _is_plain(learning_rate):
            return _named.__wrapped__(choice, learning_rate)
        rate = _LEARNING_RATE if learning_rate is None else learning_rate
        return _named(choice, checked("learning_rate", rate, float))
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        raise InputError(
            "optimizer must be a name or an Optax optimiser such as optax.adam(0.05), "
            f"but is {choice!r}."
        )
    if learning_rate is not None:
        raise InputError(
            "An Optax object has a learning rate of its own. Leave out learning_rate, or give the "
            "optimiser by name."
        )
    return choice


def _is_plain(learning_rate: object) -> bool:
    """Return whether a rate is a fixed number, rather than an array or a schedule."""
    return not (callable(learning_rate) or isinstance(learning_rate, jax.Array | np.ndarray))


@cache
def _factories() -> dict[str, Callable[..., Optimizer]]:
    """Return the Optax functions that make an optimiser from a learning rate alone."""
    found: dict[str, Callable[..., Optimizer]] = {}
    for name, make in inspect.getmembers(optax, inspect.isfunction):
        parameters = list(inspect.signature(make).parameters.values())
        takes_rate = bool(parameters) and parameters[0].name == "learning_rate"
        needs_more = any(p.default is p.empty for p in parameters[1:])
        if takes_rate and not needs_more and not name.startswith("scale"):
            found[name] = make
    return found


@lru_cache(maxsize=64)  # the same object again, so that a user's `jit` finds its compiled code
def _named(name: str, learning_rate: optax.ScalarOrSchedule) -> Optimizer:
    known = _factories()
    if name not in known:
        raise InputError(
            f"Optax has no optimiser {name!r}.{suggest(name, known)} "
            f"The names are {', '.join(known)}."
        )
    # L-BFGS finds its own step length.
    return optax.lbfgs() if name == "lbfgs" else known[name](learning_rate)
