"""The rule that neighbours which an operating row keeps together are one node."""

import numpy as np

from pace_pl.islanding.graph import FREE, WorkingGraph


def merge_tied(working: WorkingGraph) -> WorkingGraph:
    """Merge adjacent nodes where a row counts only those two, and no island may hold one alone."""
    rows = working.binding
    pairs = rows[np.count_nonzero(rows.amounts, axis=1) == 2]
    ends = np.nonzero(pairs.amounts)[1].reshape(-1, 2)
    # Parted, each of the two is alone in some island, so either one's being refused is enough.
    tied = pairs.outside(np.take_along_axis(pairs.amounts, ends, axis=1)).any(axis=1)
    code = [working.nodes, 1]
    kept = np.isin(working.edges @ code, ends[tied] @ code)
    if not kept.any():
        return working
    part = working.components(kept)
    merged = working.contract(part)
    anchors = working.group != FREE
    # A tie between two groups leaves no split. The row stays, for the solvers to find that.
    agree = merged.group[merged.nodes_holding(working)][anchors] == working.group[anchors]
    return merged if agree.all() else working
