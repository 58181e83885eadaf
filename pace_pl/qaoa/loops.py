"""The Optax inner loop, and the multiplier loop around it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from pace_pl.errors import InputError
from pace_pl.qaoa.history import Step, as_tuples
from pace_pl.qaoa.objectives import Evaluation, Objective
from pace_pl.qaoa.optimizers import make_optimizer

_MET = 1e-9  # a mean violation this small leaves its multiplier where it is
_FLAT = 1e-6  # a gradient this small ends an exact descent


class Point(NamedTuple):
    """Where a descent ended."""

    start: int
    angles: np.ndarray
    value: float
    violations: np.ndarray
    multipliers: np.ndarray


class Trainer:
    """Runs the loops on one objective, and appends every step to `history`."""

    def __init__(
        self, objective: Objective, steps: int, history: list[Step], on_step: Callable[[], Any]
    ) -> None:
        self._objective, self._steps = objective, steps
        self._history, self._on_step = history, on_step
        self._settings = objective.cost.settings
        self._optimizer = make_optimizer(self._settings.optimizer, self._settings.learning_rate)
        self._update = jax.jit(self._apply_optimizer)

    def best_of(self, starts: Sequence[np.ndarray], multipliers: np.ndarray) -> Point:
        """Give each start one round, and keep the best."""
        first = max((step.start + 1 for step in self._history), default=0)
        ends = [self._descend(first + i, 0, angles, multipliers) for i, angles in enumerate(starts)]
        return min(ends, key=lambda end: end.value)

    def tighten(self, point: Point) -> Point:
        """The remaining rounds, with `ν ← clip(ν + η·mean(v), 0, ν_max)` before each."""
        settings = self._settings
        for round_ in range(1, settings.rounds):
            multipliers = point.multipliers
            if not self._objective.cost.formulation.uses_slack:
                broken = np.where(point.violations > _MET, point.violations, 0.0)
                multipliers = multipliers + settings.multiplier_step * broken
                multipliers = np.clip(multipliers, 0, settings.max_multiplier)
            point = self._descend(point.start, round_, point.angles, multipliers)
        return point

    def _descend(self, start: int, round_: int, angles: Any, multipliers: np.ndarray) -> Point:
        state = self._optimizer.init(jax.numpy.asarray(angles))
        seen = []
        for _ in range(self._steps):
            here = self._objective.evaluate(angles, multipliers)
            if not (np.isfinite(here.value) and np.isfinite(here.gradient).all()):
                raise InputError("Training diverged. Lower the learning rate.")
            seen.append(Point(start, angles, here.value, here.violations, multipliers))
            self._record(round_, seen[-1])
            if self._objective.exact and np.abs(here.gradient).max() < _FLAT:
                break
            moved, state = self._update(angles, state, multipliers, here)
            angles = np.asarray(moved)
        if self._objective.exact and len(seen) > 1:
            return min(seen, key=lambda point: point.value)
        # The least of noisy values is luck, so keep the last angles and average the last values.
        last = seen[-max(len(seen) // 4, 1) :]
        value = float(np.mean([point.value for point in last]))
        violations = np.mean([point.violations for point in last], axis=0)
        return Point(start, angles, value, violations, multipliers)

    def _apply_optimizer(
        self, angles: Any, state: Any, multipliers: Any, here: Evaluation
    ) -> tuple[Any, Any]:
        updates, state = self._optimizer.update(
            here.gradient,
            state,
            angles,
            value=here.value,
            grad=here.gradient,
            value_fn=lambda trial: self._objective.nearby_value(trial, angles, multipliers, here),
        )
        return optax.apply_updates(angles, updates), state

    def _record(self, round_: int, point: Point) -> None:
        rules = self._objective.cost.rules
        measured = [None if np.isnan(mean) else float(mean) for mean in point.violations]
        self._history.append(
            Step(
                start=point.start,
                round=round_,
                angles=as_tuples(point.angles),
                objective=point.value,
                violations=dict(zip(rules, measured, strict=True)),
                multipliers=dict(zip(rules, point.multipliers.tolist(), strict=True)),
            )
        )
        self._on_step()
