"""The last stage: from splits, best first, to a Result."""

from typing import Any

import numpy as np

from pace_pl.solver.certificate import Certificate, certify
from pace_pl.solver.choice import choose
from pace_pl.solver.journal import Journal
from pace_pl.solver.operating_points import point_fields, rule_fields
from pace_pl.solver.records import GridMap
from pace_pl.solver.result import Result
from pace_pl.solver.stability import stability
from pace_pl.solver.task import NO_CHOICES, Task


def conclude(
    task: Task, splits: np.ndarray, certificate: Certificate, journal: Journal, **fields: Any
) -> Result:
    """The Result for the best of `splits`, which label `task.problem`, with further `fields`."""
    problem, grid = task.original, task.original.grid
    with journal.stage("checks"):
        chosen = choose(problem, task.lifted(splits), task.settings, journal)
        chosen |= point_fields(problem, chosen, task.settings)
    islands = chosen["islands"] if chosen["feasible"] else None
    chosen["dynamics"] = stability(problem, task.settings, islands, journal)
    standing = certificate.standing(chosen["cut_mw"]) if chosen["feasible"] else ("not_found", None)
    return Result(
        case=grid.name,
        method=task.settings.method,
        status=standing[0],
        gap=standing[1],
        optimum_mw=certificate.optimum_mw,
        bound_mw=certificate.bound_mw,
        groups=problem.groups,
        min_size=problem.min_size,
        settings=task.settings.to_dict(),
        seconds=journal.seconds,
        notes=tuple(journal.notes),
        outages=grid.outages,
        grid=GridMap.of(grid),
        **rule_fields(problem.rules, problem.points) | fields | chosen,
    )


def solve_without_circuit(task: Task, journal: Journal) -> Result:
    """The MILP's split, or the only one that there is."""
    certificate, working = certify(task, journal), task.problem.working
    if task.settings.method == "qaoa":
        journal.notes.append(NO_CHOICES)
        return conclude(task, working.group[None], certificate, journal, qubits=0)
    splits = working.checked([] if certificate.labels is None else [certificate.labels])
    return conclude(task, splits, certificate, journal)
