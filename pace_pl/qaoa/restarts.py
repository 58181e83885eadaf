"""Training in rounds: from several starts, at growing depth, and on from the best.

A round is one call of `train` with a fresh optimiser. The method moves the multipliers, and the
next round takes them over. Each round's key comes from the seed, its start and its number.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import Lagrangian, Loss, Multipliers, as_loss
from pace_pl.qaoa.multipliers import MultiplierMethod, Optimizer, as_method
from pace_pl.qaoa.parameters import Params, SharedAngles
from pace_pl.qaoa.pytree import PyTree, flatten_params, tracers_in
from pace_pl.qaoa.schedules import interpolate
from pace_pl.qaoa.trained import History, Trained
from pace_pl.qaoa.training import CONVERGED, train
from pace_pl.simulator.autodiff import is_staging

_STEPS = 100
_FLAT = 1e-6  # a gradient this small ends an exact descent


class Round(NamedTuple):
    """One round: where it ended, and its steps.

    With fields or shots, `value` and `violations` are means over the last quarter of the steps.
    Call the loss on `params` for those of the last step.
    """

    start: int
    number: int
    params: Params
    value: float
    violations: np.ndarray
    multipliers: np.ndarray  # those under which the params were trained
    next_multipliers: np.ndarray
    history: History
    signature: str | None = None  # as in `Trained`


@dataclass(frozen=True, eq=False, repr=False)
class Rounds:
    """Every round of a training from several starts, and the best of them.

    An exact loss with no fields ends a round at its best step, or where its gradient vanishes. Any
    other ends at the last step, with the mean value of the last quarter: the least of noisy values
    is luck.

    Attributes:
        rounds: Each has its `start`, `number`, `params`, `value`, `violations`, `multipliers` and
            `history`.
        best: The round that training continues from.
        params: Those of the best round.
        multipliers: Those under which its params were trained. A field that moves at every step
            has the value after its last move.
        ansatz: At its depth, with the fields of its multipliers.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1))
        >>> found = pace.train_restarts(ansatz, "lbfgs", pace.ramp_starts(1, count=3, seed=1))
        >>> len(found.rounds), round(found.best.value, 6)
        (3, -1.0)
    """

    loss: Loss
    method: MultiplierMethod
    steps: int
    seed: int = 0
    on_step: Callable[[History], object] | None = None
    rounds: tuple[Round, ...] = ()
    best_index: int = 0

    @property
    def best(self) -> Round:
        return self.rounds[self.best_index]

    @property
    def params(self) -> Params:
        return self.best.params

    @property
    def multipliers(self) -> np.ndarray:
        return self.best.multipliers

    @property
    def ansatz(self) -> QAOA | None:
        return self.loss.ansatz_at(self.multipliers)

    def circuit(self) -> None:
        """Queue the best circuit, in any QNode."""
        trained = Trained(self.params, self.multipliers, self.best.history, self.ansatz)
        trained.replace(signature=self.best.signature).circuit()

    def with_start(self, params: Params, multipliers: Multipliers | None) -> "Rounds":
        """Return these rounds and the first of one more start, which becomes the best."""
        start = 1 + max((each.start for each in self.rounds), default=-1)
        return self._with_round(start, 0, params, self.loss.checked(multipliers))

    def merits(self, rounds: Sequence[Round]) -> list[float]:
        """Return values that compare, although each round's fields have multipliers of their own.

        Each field's term is taken out, and its excess is charged at the highest of the multipliers.
        """
        is_field, margin = self.loss.is_field, self.method.margin
        price = np.max([each.multipliers for each in rounds], axis=0)

        def correction(end: Round) -> np.ndarray:
            charged = price * np.maximum(end.violations + margin, 0)
            return (charged - end.multipliers * end.violations)[is_field]

        return [each.value + correction(each).sum() for each in rounds]

    def _with_round(self, start: int, number: int, params: Params, multipliers: PyTree) -> "Rounds":
        loss, method = self.loss, self.method.after(number * self.steps)
        moves_early = method.moves & (np.array(method.every) < self.steps)
        is_steady = loss.exact and not (loss.is_field | moves_early).any()

        def after_step(row: History) -> object:
            slope = np.abs(flatten_params(row.gradient)).max()
            if not np.isfinite([row.value, slope]).all():
                raise InputError(
                    f"Training diverged from start {start}: its loss or gradient is not finite. "
                    "Lower the learning rate, or check the loss at that start."
                )
            if self.on_step:
                self.on_step(row)
            return CONVERGED if is_steady and slope < _FLAT else None

        key = np.random.SeedSequence([self.seed, start, number]).generate_state(2)
        begun = loss.replace(multipliers=multipliers)
        trained = train(begun, method, params, self.steps, key=key, callback=after_step)
        params, moved, history = jax.tree.map(
            np.asarray, (trained.params, trained.multipliers, trained.history)
        )
        count = len(history.value)
        kept = list(range(count - max(count // 4, 1), count))
        if is_steady and count > 1:
            kept = [int(np.argmin(history.value))]
            params = jax.tree.map(lambda rows: rows[kept[0]], history.params)
        value, violations = float(history.value[kept].mean()), history.violations[kept].mean(axis=0)
        if is_steady:  # the round ends at that step, so the method's update is made there
            moved = np.asarray(method.ascend(multipliers, violations))
        # A field that moves at every step keeps pace with the params, so its last move counts.
        held = np.where(loss.is_field & np.equal(method.every, 1), moved, history.multipliers[-1])
        end = Round(
            start, number, params, value, violations, held, moved, history, trained.signature
        )
        return replace(self, rounds=(*self.rounds, end), best_index=len(self.rounds))

    def __repr__(self) -> str:
        return f"Rounds({len(self.rounds)} rounds, best value {self.best.value:.6g})"


def train_restarts(
    loss: Loss | QAOA | Callable[..., PyTree],
    method: MultiplierMethod | Optimizer | str,
    starts: Iterable[Params],
    steps: int | None = None,
    *,
    multipliers: Multipliers | None = None,
    seed: int = 0,
    on_step: Callable[[History], object] | None = None,
) -> Rounds:
    """Train one round from each start, and pick the best.

    It chooses in Python, so it cannot run under `jit`, `vmap` or `grad`. Use `train` there.

    Args:
        loss: As for `train`.
        method: As for `train`.
        starts: The params of each start, such as those of `ramp_starts`.
        steps: The steps in a round. The default is the method's `every`, or 100 for a bare
            optimiser.
        multipliers: Where they start. The default is `loss.multipliers`.
        seed: Repeats the shots of a loss that draws any.
        on_step: Is given each step's row of the history.

    Returns:
        The rounds, for `grow_depth` and `train_rounds` to continue.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> ansatz = pace.QAOA(2 * a * b - a - b, layers=2)
        >>> found = pace.train_restarts(ansatz, optax.adam(0.05), pace.ramp_starts(2, 4, seed=1))
        >>> round(found.best.value, 3), found.params.shape
        (-1.0, (2, 2))
    """
    loss, wrapped = as_loss(loss, multipliers), as_method(method)
    every = np.array(wrapped.every, int)
    if steps is None:
        steps = int(every.max(initial=1)) if wrapped is method else _STEPS
    steps = checked("steps", steps, int, least=1)
    wrapped.check_fits(loss.checked(multipliers))
    if loss.names and (wrapped.moves & (every > steps)).any():
        raise InputError(
            f"A round has {steps} steps, and the method moves its multipliers every "
            f"{wrapped.every}, so they would never move. Raise steps, or lower every."
        )
    found = Rounds(loss, wrapped, steps, checked("seed", seed, int), on_step)
    for params in starts:
        if is_staging() or tracers_in((loss, wrapped, params, multipliers)):
            raise InputError("train_restarts cannot run under jit, vmap or grad. Use train there.")
        found = found.with_start(params, multipliers)
    if not found.rounds:
        raise InputError("starts is empty. Give at least one, as in [ansatz.init()].")
    return replace(found, best_index=int(np.argmin(found.merits(found.rounds))))


def train_rounds(rounds: Rounds, count: int) -> Rounds:
    """Train further rounds from the best, each under the multipliers that the last one left.

    Args:
        rounds: From `train_restarts` or `grow_depth`.
        count: How many more.

    Returns:
        All the rounds. The best is the last, since the values of other multipliers do not compare.

    Example:
        >>> a, b, c = pace.Polynomial.bits(3)
        >>> loss = pace.lagrangian(pace.QAOA(-a - b - c), [a + b + c <= 1], multipliers=0.0)
        >>> first = pace.train_restarts(loss, pace.multiplier_method(), pace.ramp_starts(1))
        >>> last = pace.train_rounds(first, 2)
        >>> bool(last.best.violations[0] < first.best.violations[0]), last.best.number
        (True, 2)
    """
    _check_rounds(rounds)
    for _ in range(checked("count", count, int)):
        best = rounds.best
        rounds = rounds._with_round(best.start, best.number + 1, best.params, best.next_multipliers)
    return rounds


def grow_depth(rounds: Rounds, layers: int, *, least_gain: float = 0.005) -> Rounds:
    """Add one layer at a time while it pays. Each depth starts from the last, interpolated.

    Args:
        rounds: From `train_restarts`, on a Lagrangian whose params are `[gammas, betas]`.
        layers: The greatest depth.
        least_gain: A layer is kept if it adds more than this share of all that training has gained.

    Returns:
        All the rounds, with the deepest that paid as the best.

    Example:
        >>> y = pace.Polynomial.bits(6)
        >>> ring = pace.QAOA(sum(2 * y[i] * y[i - 1] - 2 * y[i] for i in range(6)))
        >>> first = pace.train_restarts(ring, "lbfgs", pace.ramp_starts(1))
        >>> pace.grow_depth(first, layers=5).ansatz.layers  # 3 layers solve a ring of 6
        3
    """
    _check_rounds(rounds)
    layers, least_gain = checked("layers", layers, int), checked("least_gain", least_gain, float)
    loss = rounds.loss
    if not (isinstance(loss, Lagrangian) and isinstance(loss.ansatz.parameters, SharedAngles)):
        raise InputError("grow_depth needs a Lagrangian whose params are [gammas, betas].")
    untrained = rounds.rounds[0].history.value[0]
    for depth in range(loss.ansatz.layers + 1, layers + 1):
        start = interpolate(np.reshape(rounds.params, (2, -1)), depth)
        deeper = replace(rounds, loss=loss.with_layers(depth)).with_start(start, rounds.multipliers)
        before, after = rounds.merits([rounds.best, deeper.best])
        if before - after <= least_gain * abs(untrained - after):
            return replace(rounds, rounds=deeper.rounds)
        rounds = deeper
    return rounds


def _check_rounds(rounds: object) -> None:
    if not isinstance(rounds, Rounds):
        raise InputError(
            f"Expected what train_restarts returns, and got a {type(rounds).__name__}. To continue "
            "a Trained, give it to train."
        )
