"""What training leaves behind, as plain values that JSON can hold."""

from collections.abc import Iterable
from dataclasses import dataclass

Schedule = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Step:
    """One evaluation of the objective. A violation is None where it was not measured."""

    start: int
    round: int
    angles: Schedule
    objective: float
    violations: dict[str, float | None]
    multipliers: dict[str, float]


@dataclass(frozen=True, repr=False)
class Training:
    """The trained angles, `[gammas, betas]`, and every step that led to them.

    `estimator` names how the objective was evaluated. `trained_layers` is below the depth of
    `angles` where a shallower circuit was trained and its schedule stretched. Where operating rules
    act as fields, `row_multipliers` has ν for each of their bounds on each island, after those of
    the other rules, and `fields` is what they add to each qubit's Z coefficient in the phase.
    `fidelity` is None unless the last round was approximate, on a matrix product state.
    """

    angles: Schedule
    objective: float | None
    estimator: str
    trained_layers: int
    best_start: int
    multipliers: dict[str, float]
    saturated: tuple[str, ...]
    history: tuple[Step, ...]
    notes: tuple[str, ...] = ()
    row_multipliers: tuple[float, ...] = ()
    fields: tuple[float, ...] = ()
    fidelity: float | None = None

    def __repr__(self) -> str:
        depth, steps = len(self.angles[0]), len(self.history)
        return (
            f"Training(depth {depth}, {steps} {self.estimator} steps, objective {self.objective})"
        )


def as_tuples(angles: Iterable[Iterable[float]]) -> Schedule:
    """A (2, layers) array as nested tuples of floats."""
    return tuple(tuple(map(float, row)) for row in angles)
