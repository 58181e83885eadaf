"""`train`: the steps of a method on a loss."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from pace_pl.checking import checked
from pace_pl.errors import InputError, PaceWarning
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.compiling import Fingerprint, compiled
from pace_pl.qaoa.estimators import Evaluation
from pace_pl.qaoa.guards import no_reverse_mode, tracing_errors
from pace_pl.qaoa.losses import Loss, Multipliers, as_floats, as_loss
from pace_pl.qaoa.multipliers import MultiplierMethod, MultiplierState, Optimizer, as_method
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import PyTree, Static, tracers_in
from pace_pl.qaoa.trained import History, Trained
from pace_pl.simulator.autodiff import is_staging
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.tracing import Array, namespace

CONVERGED = object()  # a callback of the package's own returns it, to stop without a warning
_TRUSTED_STEP = 0.1  # radians
_CHUNK_SECONDS = 0.25  # compiled code cannot be interrupted, so it runs only this long at a time
_CHUNK_STEPS = 1024
_CHUNK_NUMBERS = 2**16  # of params, summed over the steps of a chunk
_LINE_SEARCH_ERROR = (
    "jax.grad cannot go through an optimiser that searches along a line, such as L-BFGS, because "
    "its loop has no fixed length. Use jax.jacfwd, or an optimiser such as optax.adam."
)


def train(
    loss: Loss | QAOA | Callable[..., PyTree],
    method: MultiplierMethod | Optimizer | str,
    params: Params | Trained,
    steps: int = 100,
    *,
    multipliers: Multipliers | None = None,
    key: Array | None = None,
    callback: Callable[[History], object] | None = None,
    progress: bool = False,
) -> Trained:
    """Take `steps` of a method on a loss. It works under `jit` and `vmap`, and `grad` if exact.

    Ctrl-C stops it within a second or a step. That exception, like any other, then has the steps
    so far as its attribute `trained`. An optimiser that searches along a line sees an exact loss
    itself, and otherwise a local model that limits a step to about 0.1.

    Args:
        loss: From `lagrangian` or `qaoa_energy`. A function of your own is called as
            `loss(params)`, or as a Lagrangian is if you give `multipliers`.
        method: From `multiplier_method`. A bare Optax optimiser leaves the multipliers fixed.
        params: Where to start, such as `ansatz.init(key)`. Give a `Trained` to continue it
            exactly, with its optimiser's state, its multipliers, its key and its history.
        steps: The number of gradients to take.
        multipliers: Where they start. The default is `loss.multipliers`.
        key: The JAX key of a loss that draws shots. It repeats a run on any simulator that takes
            a seed. The default is `jax.random.key(0)`; with parameter shift or SPSA on a
            simulator, it is drawn from the device's seed.
        callback: Is given each step's row of the history. If it returns the boolean True, training
            stops with a warning. Any other result is ignored.
        progress: Show a progress bar. It cannot show under `jit`, `vmap` or `grad`.

    Returns:
        The `params`, the `multipliers`, the `history`, and `circuit()`.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> ansatz = pace.QAOA(-2 * a - b, layers=2)
        >>> loss = pace.lagrangian(ansatz, [a + b <= 1], fields=True)
        >>> method = pace.multiplier_method(optax.adam(0.05), every=10, step=0.5)
        >>> trained = pace.train(loss, method, ansatz.init(), steps=150)
        >>> trained = pace.train(loss, method, trained, steps=50)
        >>> bool(1 < trained.multipliers[0] < 2), trained.history.value.shape
        (True, (200,))
    """
    steps, method = checked("steps", steps, int), as_method(method)
    progress = checked("progress", progress, bool)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of one row of the history: {callback!r}.")
    run = _Run(loss, method, params, multipliers, key)
    if multipliers is not None and run.earlier is None:
        _check_round_fits(method, steps, len(run.loss.names))
    try:
        with unwrap_errors():
            stopped = run.advance(steps, callback, progress)
    except BaseException as error:
        if run.chunks and not tracers_in(run.chunks[-1]):
            trained = run.trained("interrupt" if isinstance(error, KeyboardInterrupt) else "error")
            vars(error)["trained"] = trained
            error.add_note(
                f"The {len(trained.history.value):,} steps so far are in this exception's "
                "attribute `trained`. At a prompt, that is sys.last_value.trained."
            )
        raise
    return run.trained(stopped)


class _Carry(NamedTuple):
    """All that one step hands to the next."""

    params: Params
    state: MultiplierState
    memory: PyTree
    key: Array


class _Run:
    """One call of `train`: where it began, and the chunks of steps that it has finished."""

    def __init__(
        self,
        loss: object,
        method: MultiplierMethod,
        params: Params | Trained,
        multipliers: Multipliers | None,
        key: Array | None,
    ) -> None:
        self.earlier = earlier = params if isinstance(params, Trained) else None
        if earlier is not None:
            params = earlier.params
            if multipliers is None and np.size(earlier.multipliers):
                multipliers = earlier.multipliers
        self.loss, self.method, params = as_loss(loss, multipliers), method, as_floats(params)
        if earlier is not None:
            earlier.check_fits(self.loss)
        state, memory = (
            method.init(params, self.loss.checked(multipliers)),
            self.loss.first_memory(),
        )
        if earlier is not None:
            kept = earlier.restored(_lasting(state, memory))
            state = MultiplierState(
                kept["count"], state.multipliers, kept["sums"], kept["optimizer"]
            )
            memory, key = kept["estimator"], earlier.key if key is None else key
        self.first = _Carry(params, state, memory, _checked_key(key, self.loss))
        ansatz = self.loss.ansatz
        self.signature = ansatz.signature(params) if ansatz and ansatz.has_user_code else None
        self.chunks: list[tuple[_Carry, History]] = []

    def advance(
        self, steps: int, callback: Callable[[History], object] | None, progress: bool
    ) -> str | None:
        """Take the steps, and return "callback" if that stopped them."""
        if self.loss.in_python and steps:
            loss, fingerprint = self.loss, Fingerprint(None)
            is_traced = is_staging() or bool(tracers_in((loss, self.method, self.first)))
        else:
            loss, fingerprint = self._frozen()
            is_traced = is_staging() or fingerprint.key is None
            is_traced |= bool(tracers_in((loss, self.method, self.first)))
        pieces = (loss, self.method)

        def prepared(function: Callable[..., PyTree], size: int) -> Callable[..., PyTree]:
            shapes = jax.tree.flatten(
                jax.tree.map(jnp.shape, (jax.tree.leaves(pieces), self.first))
            )
            own = Fingerprint((function, size, tuple(shapes[0]), shapes[1]))
            return compiled(
                lambda fixed, *args: function(*fixed, size, *args), pieces, fingerprint & own
            )

        if steps and loss.in_python:
            chunks = _one_by_one(lambda carry: _step(*pieces, 1, carry), self.first, steps)
        elif steps and callback:
            chunks = _one_by_one(prepared(_step, 1), self.first, steps)
        elif is_traced or not steps:
            chunks = iter([prepared(_scan, steps)(self.first)])
        else:
            numbers = sum(map(np.size, jax.tree.leaves(self.first.params)))
            size = min(_CHUNK_STEPS, 1 + _CHUNK_NUMBERS // max(numbers, 1))
            chunks = _in_chunks(prepared(_chunk, size), self.first, steps, size)
        stopped = self._follow(chunks, steps, callback, progress and not is_traced)
        if callback and steps > 1 and not (loss.in_python or is_traced):
            self._warn_if_changed(loss, fingerprint)
        return stopped

    def trained(self, stopped: str | None) -> Trained:
        params, state, memory, key = self.chunks[-1][0]
        parts = [self.earlier.history] if self.earlier else []
        history = jax.tree.map(_joined, *parts, *(rows for _, rows in self.chunks))
        ansatz = self.loss.ansatz_at(state.multipliers)
        trained = Trained(params, state.multipliers, history, ansatz)
        trained.signature, trained.rule_keys = self.signature, self.loss.rule_keys
        return trained.keeping(_lasting(state, memory), key, stopped)

    def _frozen(self) -> tuple[Loss, Fingerprint]:
        """Return the loss as the user's code gives it now, and the fingerprint of a step."""
        loss, fingerprint = self.loss.frozen(self.first.params, self.first.key)
        return loss, fingerprint & _method_fingerprint(self.method, self.first)

    def _warn_if_changed(self, loss: Loss, fingerprint: Fingerprint) -> None:
        """Warn if a callback has changed a value that the compiled step had already read."""

        def values(loss: Loss, fingerprint: Fingerprint) -> object:
            return fingerprint.key, [Static(np.asarray(leaf)) for leaf in jax.tree.leaves(loss)]

        now = values(*self._frozen())
        # Some functions have a new fingerprint each time, which says nothing of a change.
        if now != values(loss, fingerprint) and now == values(*self._frozen()):
            warnings.warn(
                "A value that the loss or the method reads was changed during training, which "
                "kept the first one. Change it between calls of train, and give each the Trained "
                "of the last.",
                PaceWarning,
                stacklevel=4,
            )

    def _follow(
        self,
        chunks: Iterator[tuple[_Carry, History]],
        steps: int,
        callback: Callable[[History], object] | None,
        progress: bool,
    ) -> str | None:
        """Keep each chunk, and show it to the progress bar and the callback."""
        from tqdm.auto import tqdm

        done, is_finite = 0, True
        with tqdm(total=steps, desc="training", unit="step", disable=not progress) as bar:
            for chunk in chunks:
                self.chunks.append(chunk)
                rows = chunk[1]
                if not len(rows.value):
                    break
                answer = callback(jax.tree.map(lambda r: r[0], rows)) if callback else None
                if is_finite and not tracers_in(rows):
                    is_finite = not _warn_unless_finite(_finite_steps(rows), done)
                    bar.set_postfix(loss=float(rows.value[-1]), refresh=False)
                done += len(rows.value)
                bar.update(len(rows.value))
                if answer is CONVERGED:
                    break
                if _is_true(answer) and done < steps:
                    warnings.warn(
                        f"The callback returned True, so training stopped after {done:,} of "
                        f"{steps:,} steps. If you did not mean that, make it return None.",
                        PaceWarning,
                        stacklevel=4,
                    )
                    return "callback"
        return None


def _lasting(state: MultiplierState, memory: PyTree) -> dict[str, PyTree]:
    """Name what a continued training needs besides the params. These names are a stored format."""
    return {
        "count": state.count,
        "sums": state.violations,
        "optimizer": state.inner,
        "estimator": memory,
    }


def _step(loss: Loss, method: MultiplierMethod, _: int, carry: _Carry) -> tuple[_Carry, History]:
    params, state, memory, first_key = carry
    multipliers, key = state.multipliers, jax.random.fold_in(first_key, state.count)
    here, memory = loss.evaluate(params, multipliers, key, memory)
    searched = []

    def nearby(trial: Params) -> Array:
        searched.append(True)
        if loss.exact:
            return loss(trial, multipliers, key)[0]
        # Shots cannot be drawn inside a line search.
        slope = ravel_pytree(here.gradient)[0]
        move = ravel_pytree(trial)[0] - ravel_pytree(params)[0]
        return here.value + (slope + jnp.linalg.norm(slope) / _TRUSTED_STEP / 2 * move) @ move

    moved, state = _update(method, params, state, here, nearby)
    if searched:
        moved = no_reverse_mode(moved, _LINE_SEARCH_ERROR)
    return _Carry(moved, state, memory, first_key), History(params, multipliers, *here)


def _update(
    method: MultiplierMethod,
    params: Params,
    state: MultiplierState,
    here: Evaluation,
    value_fn: Callable[[Params], Array],
) -> tuple[Params, MultiplierState]:
    extra = {"value": here.value, "grad": here.gradient, "value_fn": value_fn}
    with tracing_errors("The optimiser or its schedule"):
        updates, state = method.update(here.gradient, state, params, here.violations, **extra)
    return optax.apply_updates(params, updates), state


def _scan(
    loss: Loss, method: MultiplierMethod, steps: int, carry: _Carry
) -> tuple[_Carry, History]:
    """Take all steps as one loop that JAX can transform."""
    carry, rows = jax.lax.scan(lambda now, _: _step(loss, method, 1, now), carry, length=steps)
    zero = jax.pure_callback(
        lambda finite: np.full(finite.shape[:-1], 0.0 * _warn_unless_finite(finite, 0)),
        jax.ShapeDtypeStruct((), float),
        _finite_steps(rows),
        vmap_method="expand_dims",
    )
    # Unless the results depend on the warning's zero, XLA would drop it.
    params, value = jax.tree.map(lambda leaf: leaf + zero, (carry.params, rows.value))
    return carry._replace(params=params), rows._replace(value=value)


def _chunk(
    loss: Loss, method: MultiplierMethod, size: int, carry: _Carry, count: Array
) -> tuple[_Carry, History]:
    """Take `count` steps, into a history of `size` rows. One compilation serves every count."""
    multipliers = carry.state.multipliers
    row = History(carry.params, multipliers, jnp.zeros(()), carry.params, multipliers)

    def body(at: Array, held: tuple[_Carry, History]) -> tuple[_Carry, History]:
        carry, row = _step(loss, method, 1, held[0])
        return carry, jax.tree.map(lambda rows, new: rows.at[at].set(new), held[1], row)

    rows = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape)), row)
    return jax.lax.fori_loop(0, count, body, (carry, rows))


def _in_chunks(
    run: Callable[..., PyTree], carry: _Carry, steps: int, size: int
) -> Iterator[tuple[_Carry, History]]:
    """Yield chunks of about `_CHUNK_SECONDS`. Their lengths change no number."""
    count = 1
    while steps:
        began, count = time.perf_counter(), min(count, steps, size)
        carry, rows = run(carry, count)
        yield carry, jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n].copy(), rows)
        steps -= count
        count = max(int(count * min(_CHUNK_SECONDS / (time.perf_counter() - began), 4)), 1)


def _one_by_one(
    step: Callable[[_Carry], tuple[_Carry, History]], carry: _Carry, steps: int
) -> Iterator[tuple[_Carry, History]]:
    for _ in range(steps):
        carry, row = step(carry)
        yield carry, jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], row)


def _method_fingerprint(method: MultiplierMethod, carry: _Carry) -> Fingerprint:
    if method.is_named and method.schedule is None:
        return Fingerprint(jax.tree.structure(method))

    def stand_in(params: Params) -> Array:
        return jnp.sum(ravel_pytree(params)[0] ** 2)

    def update(own: MultiplierMethod, params: Params, *rest: PyTree) -> PyTree:
        state, here = rest
        return _update(own, params, state, here, stand_in)

    params, state = carry.params, carry.state
    here = Evaluation(np.zeros(()), params, state.multipliers)
    return Fingerprint.of(update, method, params, state, here)


def _joined(*parts: Array) -> Array:
    xp = namespace(*parts)
    return jax.device_put(xp.concatenate(parts))


def _finite_steps(rows: History) -> Array:
    xp = namespace(*jax.tree.leaves(rows))
    finite = xp.isfinite(rows.value)
    for slopes in jax.tree.leaves(rows.gradient):
        finite &= xp.isfinite(slopes).all(axis=tuple(range(1, slopes.ndim)))
    return finite


def _warn_unless_finite(finite: Array, done: int) -> bool:
    """Warn of the first step whose loss or gradient is not finite, and return whether one is."""
    broken = np.nonzero(~np.asarray(finite))[-1]
    if len(broken):
        warnings.warn(
            f"The loss or its gradient is NaN or infinite at step {done + broken.min() + 1:,}, so "
            "the later steps mean nothing. Check the loss, or lower the learning rate.",
            PaceWarning,
            stacklevel=5,
        )
    return bool(len(broken))


def _is_true(answer: object) -> bool:
    """Return whether a callback's answer is the boolean True, from Python, NumPy or JAX."""
    if isinstance(answer, np.generic | np.ndarray | jax.Array):
        with tracing_errors("Under jit or vmap a callback cannot stop training: its answer"):
            return answer.dtype == bool and answer.size == 1 and bool(answer)
    return answer is True


def _checked_key(key: object, loss: Loss) -> Array:
    if key is None:
        return loss.default_key()
    if isinstance(key, np.ndarray | jax.Array):
        is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if is_typed else key.dtype == np.uint32 and key.ndim == 1:
            return key
    raise InputError(f"key must be one JAX key, such as jax.random.key(1), but is {key!r:.80}.")


def _check_round_fits(method: MultiplierMethod, steps: int, rules: int) -> None:
    """Warn about a piece of a training that was continued by hand, and so forgets its round."""
    if steps and rules and (method.moves & (steps < np.array(method.every))).any():
        warnings.warn(
            f"These {steps} steps end before the first round of {method.every} does, so the "
            "multipliers cannot move. To train in pieces, pass the Trained itself in place of its "
            "params and multipliers.",
            PaceWarning,
            stacklevel=3,
        )
