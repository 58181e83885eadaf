"""The two levels of presolve, and the order in which their rules run."""

from pace_pl.errors import InputError
from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.presolve.dominance import merge_followers
from pace_pl.islanding.presolve.forced import anchor_forced_nodes, merge_dead_ends, merge_tied
from pace_pl.islanding.problem import Problem

LEVELS = ("light", "full")


def presolve(problem: Problem, *, level: str = "light") -> Problem:
    """Shrink a problem to fewer free nodes, and so fewer qubits, without losing the optimum.

    Args:
        problem: The problem to shrink. It is not changed.
        level: `"light"` removes only nodes with one or two neighbours, which leaves the meshed
            core to the circuit. `"full"` applies every rule, and often leaves no free node.

    Returns:
        A problem whose splits are splits of `problem` with the same cut. At least one optimal
        split is among them.

    Raises:
        InfeasibleError: The full level found that no split exists.

    Example:
        >>> problem = pace.Problem(pace.load_grid("case14"))
        >>> pace.formulate(problem).qubits, pace.formulate(pace.presolve(problem)).qubits
        (9, 4)
    """
    if level not in LEVELS:
        raise InputError(f"Unknown presolve level {level!r}. Choose from {', '.join(LEVELS)}.")
    reduce = reduce_fully if level == "full" else reduce_lightly
    return problem.with_working(reduce(problem.working))


def reduce_fully(working: WorkingGraph) -> WorkingGraph:
    """Apply every rule until none changes the graph."""
    before = None
    while before != (working.nodes, len(working.free)):
        before = working.nodes, len(working.free)
        working = merge_dead_ends(anchor_forced_nodes(merge_tied(working)))
        # Anchoring may have exposed a conflict, which the next round must see first.
        if before == (working.nodes, len(working.free)):
            working = merge_followers(working, working.nodes)
    return working


def reduce_lightly(working: WorkingGraph) -> WorkingGraph:
    """Remove free nodes with one or two neighbours, for as long as that is safe."""
    before = None
    while before != working.nodes:
        before = working.nodes
        working = merge_followers(merge_tied(working), 2)
    return working
