"""Shrink a problem without changing its optimum. docs/presolve.md proves each rule."""

from pace_pl.errors import InputError
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.reduction.rules import reduce_fully, reduce_lightly

LEVELS = ("light", "full")


def presolve(problem: Problem, *, level: str = "light") -> Problem:
    """An equivalent problem with fewer free nodes, and so fewer qubits.

    Its splits are splits of `problem` with the same cut, and at least one optimal split is among
    them. "light" removes only nodes with one or two neighbours, which leaves the meshed core to
    the circuit. "full" applies every rule, often leaves no free node at all, and raises
    InfeasibleError where it finds that no split exists.
    """
    if level not in LEVELS:
        raise InputError(f"Unknown presolve level {level!r}. Choose from {', '.join(LEVELS)}.")
    reduce = reduce_fully if level == "full" else reduce_lightly
    return problem.with_working(reduce(problem.working))
