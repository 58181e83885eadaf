"""The classical stages of one solve: presolve, the certificate, the choice and the Result."""

import secrets
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pace_pl.errors import InfeasibleError, InputError, PaceWarning
from pace_pl.islanding.alternatives import alternatives
from pace_pl.islanding.precompile import precompile_repair
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.angles import as_schedule
from pace_pl.settings import Settings
from pace_pl.solver.choice import choose
from pace_pl.solver.result import GridMap, Result, is_optimal, load_result

Progress = Callable[[str, int, int], Any]
NO_CHOICES = "The groups or presolve fix every node's island, so no circuit is needed."


def resolve_settings(options: dict[str, Any]) -> Settings:
    """Settings that repeat the run: with a seed, and any starting angles as numbers."""
    settings = Settings.resolve(**options)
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


class Run:
    """One solve in progress. `problem` is the presolved one where that was asked for."""

    def __init__(
        self, problem: Problem, settings: Settings, progress: Progress | None = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"Expected a Problem, and got a {type(problem).__name__}. "
                "Make one with Problem(load_grid(case), groups)."
            )
        if settings.require_passing and problem.grid.source is None:
            raise InputError(
                f"{problem.grid.name} has no impedances, so no island can be checked. "
                "Load it with load_grid, or drop require_passing."
            )
        self.settings = settings
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.notes = list(problem.grid.notes)
        self.seconds: dict[str, float] = {}
        self.optimum_mw: float | None = None
        self.bound_mw: float | None = None
        self.await_repair: Callable[[], None] = lambda: None
        self._began = time.perf_counter()
        self.original = self.problem = problem
        if settings.presolve:
            from pace_pl.islanding.presolve import presolve

            with self.stage("presolve"):
                self.problem = presolve(problem, level=settings.presolve_level)

    @property
    def has_choices(self) -> bool:
        """Whether the circuit would have any node to decide."""
        return bool(len(self.problem.working.free)) or not self.settings.formulation.startswith(
            "e2"
        )

    @property
    def needs_circuit(self) -> bool:
        return self.settings.method == "qaoa" and self.has_choices

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Announce a stage, and time it."""
        self.progress(name, 0, 0)
        began = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    def precompile_repair(self) -> None:
        """Begin any first compile of repair. Call `await_repair` before it is needed."""
        self.await_repair = precompile_repair(self.problem.working)

    def warn(self, note: str) -> None:
        self.notes.append(note)
        warnings.warn(note, PaceWarning, stacklevel=2)

    def certify(self) -> np.ndarray | None:
        """Run the MILP where it is wanted, keep its bound, and return its best labelling."""
        if not (self.settings.certificate or self.settings.method == "exact"):
            return None
        from pace_pl.islanding import milp

        limit = self.settings.time_limit
        with self.stage("certificate"):
            self.await_repair()  # the MILP starts from repaired splits
            certificate = milp.solve_exact(self.problem.working, time_limit=limit)
        if certificate.status == "infeasible":
            raise InfeasibleError(milp.explain_infeasible(self.original, time_limit=limit))
        self.bound_mw = certificate.bound_mw
        if certificate.status == "optimal":
            self.optimum_mw = self.bound_mw = certificate.cut_mw
        else:
            self.warn(f"The optimum was not proven in {limit:g} s. Raise --time-limit to go on.")
        return certificate.labels

    def finish_without_circuit(self) -> Result:
        """The MILP's split, or the only one that there is."""
        labels = self.certify()
        if self.settings.method == "exact":
            return self.result([] if labels is None else self._next_best(self._lifted(labels)))
        self.notes.append(NO_CHOICES)
        return self.result(self.around(self.problem.working.group[None]), qubits=0)

    def around(self, splits: np.ndarray) -> Iterator[np.ndarray]:
        """Labellings of `problem`, and then those near them, as candidates for `result`."""
        return alternatives(self.original.working, self._lifted(splits))

    def _lifted(self, labels: np.ndarray) -> np.ndarray:
        """Labellings of the original problem, since presolve keeps the optimum but not the rest."""
        node_of = {bus: i for i, buses in enumerate(self.problem.working.members) for bus in buses}
        return labels[..., [node_of[buses[0]] for buses in self.original.working.members]]

    def _next_best(self, labels: np.ndarray | None) -> Iterator[np.ndarray]:
        """The MILP's splits in order of cut, for as long as the time limit allows."""
        from pace_pl.islanding import milp

        seen, deadline = [], time.perf_counter() + self.settings.time_limit
        while labels is not None:
            yield labels
            seen.append(labels)
            if (left := deadline - time.perf_counter()) <= 0:
                return
            labels = milp.solve_exact(self.original.working, time_limit=left, exclude=seen).labels

    def result(self, candidates: Iterable[np.ndarray], **circuit: Any) -> Result:
        """The Result for the best of `candidates`, which come best first and label `original`."""
        grid = self.original.grid
        with self.stage("checks"):
            chosen = choose(self.original, candidates, self.settings, self.notes)
        status, gap = (
            self._standing(chosen["cut_mw"]) if chosen["feasible"] else ("not_found", None)
        )
        return Result(
            case=grid.name,
            method=self.settings.method,
            status=status,
            gap=gap,
            optimum_mw=self.optimum_mw,
            bound_mw=self.bound_mw,
            groups=self.problem.groups,
            min_size=self.problem.min_size,
            settings=self.settings.to_dict(),
            seconds=self.seconds | {"total": time.perf_counter() - self._began},
            notes=tuple(self.notes),
            grid=GridMap.of(grid),
            **circuit | chosen,
        )

    def _standing(self, cut_mw: float) -> tuple[str, float | None]:
        """The status and the gap of a feasible cut."""
        if self.optimum_mw is not None and is_optimal(cut_mw, self.optimum_mw):
            return "optimal", 0.0
        return "feasible", cut_mw / self.bound_mw - 1 if self.bound_mw else None
