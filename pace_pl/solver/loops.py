"""The published schedule over `train`: a round for each start, then further rounds for the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from pace_pl.errors import InputError
from pace_pl.qaoa.multipliers import make_optimizer, multiplier_method
from pace_pl.qaoa.objective import FIELD
from pace_pl.qaoa.training import History, train
from pace_pl.settings import Settings
from pace_pl.solver.objective import Objective
from pace_pl.solver.records import Schedule, Step, Training, as_tuples

_MET = 1e-9  # a mean violation this small leaves its multiplier where it is
_FLAT = 1e-6  # a gradient this small ends an exact descent
# A field has few rounds to settle in, so its multiplier moves at every step, by this share of η.
_FIELD_STEP = 0.1


class Descent(NamedTuple):
    """One round: where it ended, and its steps."""

    start: int
    round: int
    params: Any
    value: float
    violations: np.ndarray
    multipliers: np.ndarray
    history: History


def optimizer_of(settings: Settings) -> Any:
    is_named = isinstance(settings.optimizer, str)
    return make_optimizer(settings.optimizer, settings.learning_rate if is_named else None)


@dataclass(frozen=True, eq=False)
class Loops:
    """Runs rounds of an objective. `on_step` is called after each evaluation."""

    objective: Objective
    settings: Settings
    on_step: Callable[[], Any] = lambda: None

    @property
    def _is_field(self) -> np.ndarray:
        loss = self.objective.loss
        return loss.cost.of_kind(FIELD) if loss.ansatz else np.zeros(len(loss.names), bool)

    def descend(self, start: int, round_: int, params: Any, multipliers: np.ndarray) -> Descent:
        """One round, from a fresh state of the optimiser."""
        loss, settings = self.objective.loss, self.settings
        is_steady = loss.exact and not self._is_field.any()

        def after_step(row: History) -> bool:
            slope = np.abs(flat(row.gradient)).max()
            if not np.isfinite([row.value, slope]).all():
                raise InputError("Training diverged. Lower the learning rate.")
            self.on_step()
            return is_steady and slope < _FLAT

        method = self._method(_FIELD_STEP * self._is_field)
        words = np.random.SeedSequence([settings.seed or 0, start, round_]).generate_state(2)
        given: dict[str, Any] = {"multipliers": multipliers, "key": words, "callback": after_step}
        trained = train(loss, method, params, settings.steps or 0, **given)
        history, count = trained.history, len(trained.history.value)
        if is_steady and count > 1:
            best = int(np.argmin(history.value))
            params, kept = jax.tree.map(lambda rows: rows[best], history.params), [best]
        else:
            # The least of noisy values is luck, so keep the last params and average their values.
            params = jax.tree.map(np.asarray, trained.params)
            kept = list(range(count - max(count // 4, 1), count))
        value, violations = float(history.value[kept].mean()), history.violations[kept].mean(axis=0)
        ended = np.asarray(trained.multipliers)
        return Descent(start, round_, params, value, violations, ended, history)

    def from_each(
        self, starts: Sequence[Any], multipliers: np.ndarray, first: int = 0
    ) -> list[Descent]:
        return [self.descend(n, 0, params, multipliers) for n, params in enumerate(starts, first)]

    def merits(self, descents: Sequence[Descent]) -> list[float]:
        """Values that can be compared, though each start's fields have multipliers of their own."""
        is_field, margins = self._is_field, self.objective.margins
        if not is_field.any():
            return [end.value for end in descents]
        price = np.max([end.multipliers for end in descents], axis=0)
        return [
            end.value
            + (price * np.maximum(end.violations + margins, 0) - end.multipliers * end.violations)[
                is_field
            ].sum()
            for end in descents
        ]

    def best(self, descents: Sequence[Descent]) -> Descent:
        return descents[int(np.argmin(self.merits(descents)))]

    def tighten(self, end: Descent) -> list[Descent]:
        """The remaining rounds, with `ν ← clip(ν + η·mean(v), 0, ν_max)` before each."""
        method, descents = self._method(~self._is_field & (not self.objective.is_fixed)), []
        for round_ in range(1, self.settings.rounds):
            broken = np.where(end.violations > _MET, end.violations, 0.0)
            multipliers = np.asarray(method.ascend(end.multipliers, broken))
            end = self.descend(end.start, round_, end.params, multipliers)
            descents.append(end)
        return descents

    def record(self, end: Descent, descents: Sequence[Descent]) -> Training:
        """The rounds as plain values, and `end` as their outcome."""
        loss, cap = self.objective.loss, self.settings.max_multiplier
        multipliers = self._by_name(end.multipliers)
        saturated = tuple(rule for rule, nu in multipliers.items() if nu >= cap)
        note = f"The multiplier of {' and '.join(saturated)} reached its cap: the depth or the "
        has_fields, angles = self._is_field.any(), _rows(end.params)
        return Training(
            angles=angles,
            objective=end.value,
            estimator=loss.estimator.name if loss.ansatz else "own",
            trained_layers=len(angles[0]),
            best_start=end.start,
            multipliers=multipliers,
            saturated=saturated,
            history=tuple(step for descent in descents for step in self._steps(descent)),
            notes=(f"{note}shots fall short.",) if saturated else (),
            row_multipliers=tuple(end.multipliers.tolist()) if has_fields else (),
            fields=tuple(loss.cost.fields(end.multipliers).tolist()) if has_fields else (),
        )

    def _method(self, shares: np.ndarray) -> Any:
        return multiplier_method(
            optimizer_of(self.settings),
            every=1,
            step=self.settings.multiplier_step * shares,
            margin=self.objective.margins,
            max_multiplier=self.settings.max_multiplier,
        )

    def _steps(self, descent: Descent) -> list[Step]:
        history = descent.history
        leaves, tree = jax.tree.flatten(history.params)
        broken = np.maximum(history.violations, 0) * self.objective.units
        return [
            Step(
                start=descent.start,
                round=descent.round,
                angles=_rows(jax.tree.unflatten(tree, [leaf[at] for leaf in leaves])),
                objective=float(value),
                violations={
                    k: None if np.isnan(v) else v for k, v in self._by_name(broken[at]).items()
                },
                multipliers=self._by_name(history.multipliers[at]),
            )
            for at, value in enumerate(history.value)
        ]

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        """A rule with several rows is shown by its greatest."""
        found: dict[str, float] = {}
        for name, value in zip(self.objective.loss.names, values.tolist(), strict=True):
            found[name] = max(value, found.get(name, value))
        return found


def flat(params: Any) -> np.ndarray:
    """Any pytree as one vector, in JAX's order."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def _rows(params: Any) -> Schedule:
    """`[gammas, betas]` as it is, and any other params as one row."""
    return as_tuples(params if getattr(params, "ndim", 0) == 2 else [flat(params)])
