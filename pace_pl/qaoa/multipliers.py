"""The multiplier loop, as a pure `init` and `update` around an Optax optimiser."""

import inspect
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from pace_pl.algebra.arrays import is_traced, real_array
from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import Node
from pace_pl.text import suggest


class MultiplierState(NamedTuple):
    """The steps taken, the multipliers, the violations summed for them, and Optax's state."""

    count: Any
    multipliers: Any
    violations: Any
    inner: Any


class MultiplierMethod(Node):
    """What `multiplier_method` returns. It is a JAX pytree.

    Example:
        >>> method = pace.multiplier_method(optax.sgd(0.1), every=1, step=2.0)
        >>> state = method.init(jnp.zeros(2), multipliers=[1.0])
        >>> updates, state = method.update(jnp.ones(2), state, violations=jnp.array([0.25]))
        >>> updates.tolist(), state.multipliers.tolist()
        ([-0.1, -0.1], [1.5])
    """

    leaves = ("step", "margin", "max_multiplier")

    def __init__(self, optimizer: Any, every: int, step: Any, margin: Any, most: Any) -> None:
        self.optimizer, self.every = optimizer, every
        self.schedule: Any = step if callable(step) else None
        self.step: Any = None if callable(step) else step
        self.margin, self.max_multiplier = margin, most

    def init(self, params: Any, multipliers: Any = ()) -> MultiplierState:
        """The first state. `loss.multipliers` is where a Lagrangian's start."""
        multipliers = jnp.asarray(multipliers, dtype=float)
        for name, values in ("step", self.step), ("margin", self.margin):
            if np.shape(values) not in ((), multipliers.shape):
                raise InputError(
                    f"{name} must be one number, or one for each of the {multipliers.size} "
                    f"multipliers, but has shape {np.shape(values)}."
                )
        inner = self.optimizer.init(params)
        return MultiplierState(jnp.zeros((), int), multipliers, jnp.zeros_like(multipliers), inner)

    def update(
        self,
        gradient: Any,
        state: MultiplierState,
        params: Any = None,
        violations: Any = (),
        **extra: Any,
    ) -> tuple[Any, MultiplierState]:
        """The updates for `optax.apply_updates`, and the next state. `extra` goes to Optax."""
        violations = jnp.asarray(violations, dtype=float)
        if violations.shape != state.multipliers.shape:
            raise InputError(
                f"The state has {state.multipliers.size} multipliers, and violations has shape "
                f"{violations.shape}. Begin with init(params, loss.multipliers)."
            )
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, inner = optimizer.update(gradient, state.inner, params, **extra)
        rounds, place = jnp.divmod(state.count, self.every)
        window = max(self.every // 4, 1)
        total = state.violations + jnp.where(place >= self.every - window, violations, 0.0)
        ends = place == self.every - 1
        moved = self.ascend(state.multipliers, total / window, rounds)
        multipliers = jnp.where(ends, moved, state.multipliers)
        return updates, MultiplierState(
            state.count + 1, multipliers, jnp.where(ends, 0.0, total), inner
        )

    def ascend(self, multipliers: Any, violations: Any, rounds: Any = 0) -> Any:
        """One update of the multipliers alone. One whose violation is NaN stays as it is."""
        step = self.step if self.schedule is None else self.schedule(rounds)
        excess = jnp.nan_to_num(violations + self.margin)
        return jnp.clip(multipliers + step * excess, 0, self.max_multiplier)


def multiplier_method(
    optimizer: Any = "adam",
    every: int = 20,
    *,
    step: Any = 2.0,
    margin: Any = 0.0,
    max_multiplier: Any = 1e6,
    learning_rate: float | None = None,
) -> MultiplierMethod:
    """Descend in the params, and after each round set `ν ← clip(ν + η·(v + margin), 0, ν_max)`.

    v is a rule's mean violation over the last quarter of the round. That of a field has a sign,
    so its multiplier can fall as well as rise.

    Args:
        optimizer: An Optax optimiser, or the name of one.
        every: The steps in a round.
        step: η: a number, one for each rule, or a schedule that takes the number of the round.
        margin: How far inside its bound a field's mean should end, so that most shots are too.
        max_multiplier: ν_max.
        learning_rate: For an optimiser given by name; the default is 0.05.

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
    return MultiplierMethod(
        make_optimizer(optimizer, learning_rate),
        checked("every", every, int, least=1),
        step,
        real_array(margin, "margin"),
        real_array(max_multiplier, "max_multiplier"),
    )


def _by_name() -> dict[str, Any]:
    """The Optax functions that make an optimiser from a learning rate alone."""
    found = {}
    for name, make in inspect.getmembers(optax, inspect.isfunction):
        parameters = list(inspect.signature(make).parameters.values())
        takes_rate = bool(parameters) and parameters[0].name == "learning_rate"
        needs_more = any(p.default is p.empty for p in parameters[1:])
        if takes_rate and not needs_more and not name.startswith("scale"):
            found[name] = make
    return found


@lru_cache(maxsize=64)  # the same object again, so that compiled loops are found again
def _named(name: str, learning_rate: float) -> optax.GradientTransformation:
    known = _by_name()
    if name not in known:
        raise InputError(
            f"Optax has no optimiser {name!r}.{suggest(name, known)} "
            f"The names are {', '.join(known)}."
        )
    # L-BFGS finds its own step length.
    return optax.lbfgs() if name == "lbfgs" else known[name](learning_rate)


def make_optimizer(choice: Any, learning_rate: float | None = None) -> Any:
    """An Optax object as it is, or the one of that name at `learning_rate`."""
    if isinstance(choice, str):
        return _named(choice, 0.05 if learning_rate is None else learning_rate)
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
