"""The MILP's verdict on a task. Training and repair never see it."""

from dataclasses import dataclass

import numpy as np

from pace_pl.errors import InfeasibleError
from pace_pl.solver.journal import Journal
from pace_pl.solver.records import is_optimal
from pace_pl.solver.task import Task, explained


@dataclass(frozen=True, eq=False)
class Certificate:
    """The optimum, the lower bound and the MILP's best split. Each is None if it is unknown."""

    optimum_mw: float | None = None
    bound_mw: float | None = None
    labels: np.ndarray | None = None

    def standing(self, cut_mw: float) -> tuple[str, float | None]:
        """Return the status and the gap of a feasible cut."""
        if self.optimum_mw is not None and is_optimal(cut_mw, self.optimum_mw):
            return "optimal", 0.0
        return "feasible", cut_mw / self.bound_mw - 1 if self.bound_mw else None


def certify(task: Task, journal: Journal) -> Certificate:
    """Run the MILP, if it is wanted. Raises InfeasibleError where no split exists."""
    if not (task.settings.certificate or task.settings.method == "exact"):
        if len(task.problem.working.binding):
            from pace_pl.islanding.presolve.reduce import presolve

            with explained(task.original, task.settings):
                presolve(
                    task.problem, level="full"
                )  # only because it may quickly prove that no split exists
        return Certificate()
    from pace_pl.islanding.milp import solve as milp

    limit = task.settings.time_limit
    with journal.stage("certificate"):
        found = milp.solve_exact(task.problem.working, time_limit=limit)
    if found.status == "infeasible":
        raise InfeasibleError(milp.explain_infeasible(task.original, time_limit=limit))
    if found.status == "optimal":
        return Certificate(found.cut_mw, found.cut_mw, found.labels)
    journal.warn(f"The optimum was not proven in {limit:g} s. Raise --time-limit to go on.")
    return Certificate(None, found.bound_mw, found.labels)
