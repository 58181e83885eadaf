"""The first stage: a problem and its options, checked and presolved."""

import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pace_pl.errors import InfeasibleError, InputError, PaceWarning
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.schedules import as_schedule
from pace_pl.settings import Settings
from pace_pl.solver.journal import Journal
from pace_pl.solver.result import Result, load_result
from pace_pl.solver.stability import rehearse, with_plain_event

NO_CHOICES = "The groups or presolve fix every node's island, so no circuit is needed."


@dataclass(frozen=True, eq=False)
class Task:
    """A problem to solve, with its settings. `problem` is `original` after any presolve."""

    original: Problem
    problem: Problem
    settings: Settings

    @property
    def has_choices(self) -> bool:
        """Whether the circuit would have any node to decide."""
        is_anchored = self.settings.formulation.startswith("e2")
        return bool(len(self.problem.working.free)) or not is_anchored

    @property
    def needs_circuit(self) -> bool:
        return self.settings.method == "qaoa" and self.has_choices

    def lifted(self, labels: np.ndarray) -> np.ndarray:
        """Return labellings of the original problem, whose other splits presolve may lose."""
        return labels[..., self.problem.working.nodes_holding(self.original.working)]


def resolve_settings(options: dict[str, Any]) -> Settings:
    """Return Settings that repeat the run: with a seed, and any starting angles as numbers."""
    settings = Settings.resolve(**with_plain_event(options))
    if "learning_rate" in options and not isinstance(settings.optimizer, str):
        warnings.warn(
            "learning_rate is not used: an Optax object has its own. Set it there, or give the "
            "optimiser by name.",
            PaceWarning,
            stacklevel=3,
        )
    seed = secrets.randbelow(2**31) if settings.seed is None else settings.seed
    angles = settings.initial_angles
    if isinstance(angles, str | Path):
        angles = load_result(angles)
    if isinstance(angles, Result):
        if angles.angles is None:
            raise InputError(f"That result of {angles.case} ran no circuit, so it has no angles.")
        angles = angles.angles
    if angles is not None:
        angles = as_schedule(angles).tolist()
    return replace(settings, seed=seed, initial_angles=angles)


def prepare(problem: Problem, settings: Settings, journal: Journal) -> Task:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a Problem, and got a {type(problem).__name__}. "
            "Make one with Problem(load_grid(case), groups)."
        )
    unchecked = [point.name for point in problem.points if point.source is None]
    if settings.require_passing and unchecked:
        raise InputError(
            f"{unchecked[0]} has no impedances, so no island can be checked. "
            "Load it with load_grid, or drop require_passing."
        )
    journal.notes += [*problem.grid.notes, *problem.notes]
    rehearse(problem, settings, journal)
    if not settings.presolve:
        return Task(problem, problem, settings)
    from pace_pl.islanding.presolve.reduce import presolve

    with journal.stage("presolve"), explained(problem, settings):
        return Task(problem, presolve(problem, level=settings.presolve_level), settings)


@contextmanager
def explained(problem: Problem, settings: Settings) -> Iterator[None]:
    """Where a quick proof finds no split under operating rules, name the nearest limit too."""
    try:
        yield
    except InfeasibleError as error:
        if not problem.all_rules:
            raise
        from pace_pl.islanding.milp.solve import explain_infeasible

        raise InfeasibleError(
            explain_infeasible(problem, time_limit=settings.time_limit)
        ) from error
