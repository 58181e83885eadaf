"""From a formulation to trained angles: the starts, the depths and the objective at each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pace_pl.encoding.formulation import Formulation
from pace_pl.qaoa.angles import as_schedule, interpolate, ramps
from pace_pl.qaoa.cost import Cost
from pace_pl.qaoa.history import Step, Training, as_tuples
from pace_pl.qaoa.loops import Point, Trainer
from pace_pl.qaoa.objectives import Objective
from pace_pl.qaoa.optimizers import make_optimizer
from pace_pl.qaoa.planning import Planner
from pace_pl.qaoa.shots import SHOT_OBJECTIVES, Sampler
from pace_pl.settings import Settings

# A layer pays if it adds this share of all that training has gained.
_WORTHWHILE_GAIN = 0.005


@dataclass(frozen=True)
class Course:
    """How a formulation will be trained, with every open setting filled in."""

    cost: Cost
    layers: int
    steps: int
    starts: int
    simulator: Any

    @classmethod
    def plan(cls, formulation: Formulation, settings: Settings, simulator: Any) -> "Course":
        """Fill in the defaults. `simulator` is the `pace.exact` device for local training."""
        make_optimizer(settings.optimizer, settings.learning_rate)  # a bad one fails here, early
        local, layers = settings.train == "local", settings.layers
        if settings.initial_angles is not None and not (layers or settings.grow):
            given = as_schedule(settings.initial_angles).shape[1]
            layers = min(given, settings.max_layers or given)
        layers = layers or Planner(Cost(formulation, settings), simulator).default_layers()
        steps = settings.steps if settings.steps is not None else 40 if local else 5
        starts = settings.starts or (4 if local and settings.initial_angles is None else 1)
        settings = replace(settings, layers=layers, steps=steps, starts=starts)
        return cls(Cost(formulation, settings), layers, steps, starts, simulator)

    @property
    def settings(self) -> Settings:
        return self.cost.settings

    @property
    def depths(self) -> range:
        return range(1 if self.settings.grow else self.layers, self.layers + 1)

    @property
    def total_steps(self) -> int:
        """The most evaluations of the objective that training can make."""
        return self.steps * (self.starts + len(self.depths) + self.settings.rounds - 2)

    @property
    def batches(self) -> list[tuple[int, int]]:
        """At most these (circuits, shots) go to the device, the final sampling included."""
        shots, on_device = self.settings.shots, SHOT_OBJECTIVES.get(self.settings.train)
        if on_device is None:
            return [(1, shots)]
        step = on_device.circuits_per_step(self.cost.formulation, self.layers)
        return [(step, shots)] * self.total_steps + [(1, shots)]

    def train(self, sample: Sampler, on_step: Callable[[], Any]) -> Training:
        """Run the loops. `sample` is used only to train on the device."""
        rng = np.random.default_rng(self.settings.seed)
        cost = self.cost
        history: list[Step] = []
        notes: list[str] = []
        layers, objective = self._objective(cost, sample, rng, notes)
        if objective is None:
            start = as_tuples(self._starts(self.layers, rng)[0])
            return Training(start, None, "none", 0, 0, {}, (), (), tuple(notes))

        # One compiled function serves every depth, since JAX traces again for each shape.
        trainer = Trainer(objective, self.steps, history, on_step)
        first = min(self.depths[0], layers)
        point = trainer.best_of(self._starts(first, rng), cost.first_multipliers)
        point = trainer.tighten(_deepen(trainer, point, layers, history[0].objective))

        multipliers = dict(zip(cost.rules, point.multipliers.tolist(), strict=True))
        saturated = tuple(r for r, nu in multipliers.items() if nu >= self.settings.max_multiplier)
        if saturated:
            notes.append(
                f"The multiplier of {' and '.join(saturated)} reached its cap: the depth or the "
                "shots fall short."
            )
        angles = point.angles if self.settings.grow else interpolate(point.angles, self.layers)
        return Training(
            angles=as_tuples(angles),
            objective=point.value,
            estimator=objective.name,
            trained_layers=point.angles.shape[1],
            best_start=point.start,
            multipliers=multipliers,
            saturated=saturated,
            history=tuple(history),
            notes=tuple(notes),
        )

    def _starts(self, layers: int, rng: np.random.Generator) -> list[np.ndarray]:
        starts = ramps(layers, self.starts, rng)
        if self.settings.initial_angles is None:
            return starts
        return [interpolate(as_schedule(self.settings.initial_angles), layers), *starts[:-1]]

    def _objective(
        self, cost: Cost, sample: Sampler, rng: np.random.Generator, notes: list[str]
    ) -> tuple[int, Objective | None]:
        """The greatest depth that can be trained in time, and the best objective there."""
        if not self.steps:
            return 0, None
        if self.settings.train in SHOT_OBJECTIVES:
            return self.layers, SHOT_OBJECTIVES[self.settings.train](cost, sample, rng)
        planner = Planner(cost, self.simulator)
        seconds = self.settings.training_time / self.total_steps
        limit = f"in the training time of {self.settings.training_time:g} s"
        for layers in range(self.layers, 0, -1):
            full = planner.full_objective(layers, seconds)
            thinned = None if full else planner.thinned_objective(layers, seconds)
            make = full or thinned or planner.energy_alone(layers, seconds)
            if make is None:
                continue
            if layers < self.layers:
                notes.append(
                    f"Exact gradients at depth {self.layers} do not fit {limit}. The angles were "
                    f"trained at depth {layers}"
                    + ("." if self.settings.grow else " and stretched.")
                )
            if thinned:
                notes.append(
                    f"Exact samples at every step do not fit {limit}, so the rules were sampled at "
                    "a random share of the steps. The gradient is unbiased, but noisier."
                )
            elif not full:
                notes.append(
                    f"Exact samples do not fit {limit}, so the angles were trained on the mean of "
                    "H alone. Repair still enforces every rule."
                )
            return layers, make()
        notes.append(f"No exact gradient fits {limit}, so the angles are the untrained start.")
        return 0, None


def _deepen(trainer: Trainer, point: Point, layers: int, untrained: float) -> Point:
    """Add one layer at a time, up to `layers`, until one no longer pays."""
    for depth in range(point.angles.shape[1] + 1, layers + 1):
        deeper = trainer.best_of([interpolate(point.angles, depth)], point.multipliers)
        if point.value - deeper.value <= _WORTHWHILE_GAIN * abs(untrained - deeper.value):
            break
        point = deeper
    return point
