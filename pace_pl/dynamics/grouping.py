"""Find coherent groups from the machines that swing together after a fault, with no split."""

import textwrap
import warnings
from collections import Counter
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X
from scipy.cluster.hierarchy import DisjointSet, cut_tree, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pace_pl.dynamics.swings import Swings
from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.coherency import Coherency, connectable, lay_corridors
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Grid

_AFTER_LOSS_S = 0.5  # after this, pole slips separate machines that a split would keep together
_LEAST_S = 0.5
_INSTANTS = 200


@dataclass(frozen=True)
class SwingGroups(Coherency):
    """Hold groups that come from swing curves. They have no modes or eigenvalues."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"method": "swing curves", "suggested_islands": None}

    def __str__(self) -> str:
        lines = [f"{len(self.groups)} coherent groups, by their swings after the fault"]
        lines += [f"  group {k}: {listed(g, 20)}" for k, g in enumerate(self.groups, 1)]
        lines += [textwrap.indent(textwrap.fill(note, 96), "  ") for note in self.notes]
        return "\n".join(lines)


def swing_groups(grid: Grid, swings: Swings, islands: int) -> Coherency:
    """Group the generator buses by how their rotors move in an unsplit run.

    Ward's method clusters the curves `δ(t) - δ(0)`, from the fault until half a second after the
    grid loses step, or else to the end. A machine that no path can join to its group is left out.

    Args:
        grid: The grid that was simulated.
        swings: What `simulate_event` gives without a split.
        islands: The number of groups.

    Returns:
        Groups that `Problem` takes, with `left_out` and `notes` as from `find_groups`.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), fault=8, clear=0.7)
        >>> pace.swing_groups(grid, pace.simulate_event(grid, event), 2).groups
        ((1, 2), (3, 4))
    """
    machines = swings.machines(0)
    buses = np.unique(swings.buses[machines])
    _check_count(islands, len(buses), grid.name)
    lost, notes = swings.lost_step_s(0), []
    if lost is None and swings.failure:
        if swings.times[-1] < _LEAST_S:
            raise InputError(
                f"The simulation {swings.failure}, too soon to show any groups. Give --groups."
            )
        notes.append(f"The groups come from a simulation that {swings.failure}.")
    end = swings.times[-1] if lost is None else min(swings.times[-1], lost + _AFTER_LOSS_S)
    times, moved = np.linspace(0, end, _INSTANTS), swings.angles - swings.angles[0]
    at_bus = [np.flatnonzero(swings.buses == bus) for bus in buses]
    curves = np.array([np.interp(times, swings.times, swings.centre(moved, m)) for m in at_bus])
    labels = cut_tree(linkage(curves, "ward"), islands).ravel()
    group_of = dict(zip(buses.tolist(), labels.tolist(), strict=True))
    nearest = _regions(grid, group_of)
    references = _references(grid, group_of, nearest)
    # One group's region may surround another's, so each is also tried with the whole grid.
    attempts = [
        connectable(lay_corridors(grid, references, group_of, region_of), islands)
        for region_of in (nearest, *(dict.fromkeys(nearest, k) for k in range(islands)))
    ]
    groups, left_out, conflicts = min(attempts, key=lambda tried: (len(tried[1]), len(tried[2])))
    for conflict in conflicts:
        warnings.warn(conflict, PaceWarning, stacklevel=2)
    return SwingGroups(groups, (), left_out, (*notes, *conflicts))


def _check_count(islands: int, hosts: int, name: str) -> None:
    if not isinstance(islands, Integral) or not 2 <= islands <= hosts:
        raise InputError(
            f"The number of islands must be a whole number from 2 to {hosts}, as {name} has "
            f"machines at {hosts} buses; got {islands!r}."
        )


def _references(grid: Grid, group_of: dict[int, int], region_of: dict[int, int]) -> list[int]:
    """Pick for each group a machine in the connected part of its region with the most machines."""
    patches = DisjointSet(region_of)
    for branch in grid.branches:
        if region_of.get(branch.from_bus, -1) == region_of.get(branch.to_bus):
            patches.merge(branch.from_bus, branch.to_bus)
    size = Counter(patches[bus] for bus in group_of)
    best = {group_of[bus]: bus for bus in sorted(group_of, key=lambda bus: size[patches[bus]])}
    return [best[k] for k in sorted(best)]


def _regions(grid: Grid, group_of: dict[int, int]) -> dict[int, int]:
    """Give each bus the group of the machine that is nearest to it by impedance."""
    network = grid.require_source("to find groups", "Give the groups.").network()
    closed, size = network.branch[:, BR_STATUS] > 0, len(network.bus)
    admittances = 1 / np.maximum(np.hypot(*network.branch[closed][:, [BR_R, BR_X]].T), 1e-9)
    graph = coo_array((admittances, tuple(network.ends[closed].T)), shape=(size, size)).tocsr()
    graph.data = 1 / graph.data
    hosts = np.flatnonzero(np.isin(network.numbers, list(group_of)))
    nearest = dijkstra(graph, False, hosts, return_predecessors=True, min_only=True)[2]
    numbers = network.numbers.tolist()
    return {
        number: group_of[numbers[row]]
        for number, row in zip(numbers, nearest.tolist(), strict=True)
        if number >= 0 and row >= 0
    }
