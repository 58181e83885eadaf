"""`train`: the steps of a method on a loss, as one `lax.scan`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import as_floats, as_loss
from pace_pl.qaoa.multipliers import MultiplierMethod, MultiplierState, multiplier_method
from pace_pl.qaoa.pytree import Node, has_tracer

_TRUSTED_STEP = 0.1  # radians


class History(NamedTuple):
    """Where each step began, and what it found there. Every array has a first axis of steps."""

    params: Any
    multipliers: Any
    value: Any
    gradient: Any
    violations: Any


class Trained(Node):
    """What `train` returns. It is a JAX pytree, so `jax.tree.map` picks one run of a batch.

    Attributes:
        params: After the last step.
        multipliers: After their last update.
        history: The `params`, `multipliers`, `value`, `gradient` and `violations` of every step.
        ansatz: With the fields of the final multipliers.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0))
        >>> trained = pace.train(pace.lagrangian(ansatz), optax.sgd(0.1), ansatz.init(), steps=40)
        >>> @qml.qnode(qml.device("pace.exact"))
        ... def shares():
        ...     trained.circuit()
        ...     return qml.probs()
        >>> shares().round(3).tolist()
        [0.0, 1.0]
    """

    leaves = ("params", "multipliers", "history", "ansatz")

    def __init__(
        self, params: Any, multipliers: Any, history: History, ansatz: QAOA | None
    ) -> None:
        self.params, self.multipliers = params, multipliers
        self.history, self.ansatz = history, ansatz

    def circuit(self) -> None:
        """Queue the trained circuit, in any QNode."""
        if self.ansatz is None:
            raise InputError("This loss was a plain function. Call your ansatz on trained.params.")
        # Plugins for hardware take NumPy angles.
        tree = (self.ansatz, self.params)
        ansatz, params = tree if has_tracer(tree) else jax.tree.map(np.asarray, tree)
        ansatz(params)

    def __repr__(self) -> str:
        return f"Trained({self.ansatz!r}, history of shape {np.shape(self.history.value)})"


def train(
    loss: Any,
    method: Any,
    params: Any,
    steps: int = 100,
    *,
    multipliers: Any = None,
    key: Any = None,
    callback: Callable[[History], Any] | None = None,
) -> Trained:
    """Take `steps` of a method on a loss. It works under `jit` and `vmap`, and `grad` if exact.

    The loop is a `lax.scan`. With a `callback`, or a loss from a device's shots, the same step
    runs in a Python loop. An optimiser that searches along a line sees an exact loss itself, and
    otherwise a local model that limits a step to about 0.1.

    Args:
        loss: From `lagrangian` or `qaoa_energy`. A function of your own is called as
            `loss(params)`, or as a Lagrangian is if you give `multipliers`.
        method: From `multiplier_method`. A bare Optax optimiser leaves the multipliers fixed.
        params: Where to start, such as `ansatz.init(key)`.
        steps: The number of gradients to take.
        multipliers: Where they start. The default is `loss.multipliers`.
        key: The JAX key of a loss that draws samples. The default is `jax.random.key(0)`.
        callback: Is given each step's row of the history, and returns True to stop.

    Returns:
        The `params`, the `multipliers`, the `history`, and `circuit()`.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> ansatz = pace.QAOA(-2 * a - b, layers=2)
        >>> loss = pace.lagrangian(ansatz, [a + b <= 1], fields=True)
        >>> method = pace.multiplier_method(optax.adam(0.05), every=10, step=0.5)
        >>> trained = pace.train(loss, method, ansatz.init(), steps=200)
        >>> bool(1 < trained.multipliers[0] < 2), trained.history.value.shape
        (True, (200,))
    """
    loss, params = as_loss(loss, multipliers), as_floats(params)
    steps = checked("steps", steps, int)
    if not isinstance(method, MultiplierMethod):
        method = multiplier_method(method, step=0.0)
    key = jax.random.key(0) if key is None else key
    carry = _Carry(params, method.init(params, loss.checked(multipliers)), loss.first_memory())
    if steps and (callback or loss.in_python):
        carry, history = _loop(loss, method, key, carry, steps, callback)
    else:
        carry, history = _scan(loss, method, key, carry, steps)
    multipliers = carry.state.multipliers
    return Trained(carry.params, multipliers, history, loss.ansatz_at(multipliers))


class _Carry(NamedTuple):
    params: Any
    state: MultiplierState
    memory: Any


def _step(loss: Any, method: MultiplierMethod, key: Any, carry: _Carry) -> tuple[_Carry, History]:
    params, state, memory = carry
    multipliers, key = state.multipliers, jax.random.fold_in(key, state.count)
    here, memory = loss.evaluate(params, multipliers, key, memory)

    def nearby(trial: Any) -> Any:
        if loss.exact:
            return loss(trial, multipliers, key)[0]
        # Shots cannot be drawn inside a line search.
        slope, move = (
            ravel_pytree(here.gradient)[0],
            ravel_pytree(trial)[0] - ravel_pytree(params)[0],
        )
        return here.value + (slope + jnp.linalg.norm(slope) / _TRUSTED_STEP / 2 * move) @ move

    extra = {"value": here.value, "grad": here.gradient, "value_fn": nearby}
    updates, state = method.update(here.gradient, state, params, here.violations, **extra)
    moved = optax.apply_updates(params, updates)
    return _Carry(moved, state, memory), History(params, multipliers, *here)


_compiled_step = jax.jit(_step)


@partial(jax.jit, static_argnames="steps")
def _scan(loss: Any, method: Any, key: Any, carry: _Carry, steps: int) -> tuple[_Carry, History]:
    return jax.lax.scan(lambda now, _: _step(loss, method, key, now), carry, length=steps)


def _loop(
    loss: Any, method: Any, key: Any, carry: _Carry, steps: int, callback: Any
) -> tuple[_Carry, History]:
    step, rows = _step, []
    if not loss.in_python:
        step, (loss, method, carry) = _compiled_step, jax.device_put((loss, method, carry))
    for _ in range(steps):
        carry, row = step(loss, method, key, carry)
        rows.append(row if has_tracer(row) else jax.tree.map(np.asarray, row))
        if callback and callback(rows[-1]):
            break
    stack = jnp.stack if has_tracer(rows[-1]) else np.stack
    return carry, jax.tree.map(lambda *column: stack(column), *rows)
