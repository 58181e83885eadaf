"""The order in which the rules run."""

from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.presolve.following import merge_followers
from pace_pl.islanding.presolve.forced import anchor_forced_nodes, merge_dead_ends
from pace_pl.islanding.presolve.ties import merge_tied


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
