"""A grid, its coherent groups and the rules that a split must meet."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding import wording
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.screening import screen

if TYPE_CHECKING:
    import networkx as nx

BusSets = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Split `grid` into one island around each group, cutting the least power.

    Every island must be connected and have at least `min_size` buses, a generator bus and a
    load bus. `groups` holds lists of bus numbers, text such as "1,2,3;6,8", or a file's path.
    Without it the grid's built-in groups are used.

    Raises InputError for unusable groups, and InfeasibleError where it is evident that no split
    meets the rules.
    """

    grid: Grid
    groups: BusSets
    min_size: int
    working: WorkingGraph

    def __init__(self, grid: Grid, groups: Any = None, *, min_size: int = 2) -> None:
        if isinstance(min_size, bool) or not isinstance(min_size, Integral) or min_size < 1:
            raise InputError(
                f"The minimum island size must be a whole number of buses, at least 1; "
                f"got {min_size!r}."
            )
        _check_grid(grid)
        resolved = resolve_groups(grid, groups)
        _check_groups(grid, resolved)
        working = _merge_connected_groups(physical_graph(grid, resolved, int(min_size)))
        screen(working)
        vars(self).update(grid=grid, groups=resolved, min_size=int(min_size), working=working)

    @property
    def islands(self) -> int:
        """K, the number of islands."""
        return len(self.groups)

    @cached_property
    def graph(self) -> "nx.Graph":
        """The working graph, frozen, with the node numbers of `working`.

        Nodes have `buses`, `is_generator`, `is_load` and `group` (None if free); edges `weight`.
        """
        import networkx as nx

        working, graph = self.working, nx.Graph()
        for node, group in enumerate(working.group.tolist()):
            graph.add_node(
                node,
                buses=working.members[node],
                is_generator=bool(working.is_generator[node]),
                is_load=bool(working.is_load[node]),
                group=None if group == FREE else group,
            )
        for (i, j), weight in zip(working.edges.tolist(), working.weights.tolist(), strict=True):
            graph.add_edge(i, j, weight=weight)
        return nx.freeze(graph)

    def with_working(self, working: WorkingGraph) -> "Problem":
        """The same grid and groups over a contraction of the working graph."""
        reduced = copy.copy(self)
        vars(reduced).pop("graph", None)
        vars(reduced)["working"] = working
        return reduced

    def bus_islands(self, labels: np.ndarray) -> BusSets:
        """The sorted bus numbers in each island of a labelling. Island k holds group k."""
        islands: list[list[int]] = [[] for _ in self.groups]
        renumbered = self.working.canonical(labels).tolist()
        for label, buses in zip(renumbered, self.working.members, strict=True):
            if label >= 0:
                islands[label].extend(buses)
        return tuple(tuple(sorted(island)) for island in islands)

    def labels_of(self, islands: Iterable[Iterable[int]]) -> np.ndarray:
        """The labelling of a split. A node that is missing or divided gets -1."""
        island_of = {bus: k for k, island in enumerate(islands) for bus in island}
        homes = [{island_of.get(bus, -1) for bus in buses} for buses in self.working.members]
        return np.array([home.pop() if len(home) == 1 else -1 for home in homes])

    def broken_rules(self, islands: Sequence[Iterable[int]]) -> list[str]:
        """One sentence for each rule that a split breaks; none if it is feasible.

        It reads the physical grid, not the working graph, so it checks every solver afresh.
        """
        import networkx as nx

        network = nx.Graph((branch.from_bus, branch.to_bus) for branch in self.grid.branches)
        split = [set(island) for island in islands]
        generators, loads = _generator_buses(self.grid), _load_buses(self.grid)
        broken = _broken_cover(self.grid, split) + _broken_coherency(self.groups, split)
        for number, island in enumerate(split, 1):
            pieces = nx.number_connected_components(network.subgraph(island))
            faults = {
                f"is in {pieces} pieces": pieces > 1,
                f"has {len(island)} of the {self.min_size} buses that it needs": (
                    len(island) < self.min_size
                ),
                "has no generator bus": island.isdisjoint(generators),
                "has no load bus": island.isdisjoint(loads),
            }
            broken += [f"Island {number} {fault}." for fault, found in faults.items() if found]
        return broken

    def __repr__(self) -> str:
        return (
            f"Problem({self.grid.name!r}: {len(self.grid.buses)} buses, {self.islands} islands, "
            f"{self.working.nodes} nodes of which {len(self.working.free)} free, "
            f"min_size={self.min_size})"
        )


def _generator_buses(grid: Grid) -> set[int]:
    return {unit.bus for unit in grid.generators if unit.in_service}


def _load_buses(grid: Grid) -> set[int]:
    return {bus.number for bus in grid.buses if bus.load_mw > 0}


def _check_grid(grid: Grid) -> None:
    if not isinstance(grid, Grid):
        raise InputError(
            f"A Problem needs a Grid, and got a {type(grid).__name__}. Pass it to load_grid first."
        )
    seen = Counter(bus.number for bus in grid.buses)
    if repeated := [number for number, count in seen.items() if count > 1]:
        raise InputError(
            f"{grid.name} lists {wording.buses(repeated)} more than once. Number each bus apart."
        )
    for branch in grid.branches:
        ends = branch.from_bus, branch.to_bus
        if not (ends[0] in seen and ends[1] in seen and 0 <= branch.flow_mw < math.inf):
            raise InputError(
                f"The branch from bus {ends[0]} to bus {ends[1]}, weighing {branch.flow_mw} MW, "
                f"must join two buses of {grid.name} and have a finite weight of zero or more."
            )


def resolve_groups(grid: Grid, spec: Any) -> BusSets:
    """The sorted bus numbers of each group that `spec` gives, or of the built-in ones."""
    from pace_pl.grid.builtin import builtin_groups
    from pace_pl.grid.groups import read_groups

    groups = builtin_groups(grid) if spec is None else read_groups(spec, grid)
    if groups is None:
        raise InputError(
            f'{grid.name} has no built-in groups. Give them with --groups "1,2,3;6,8" (in Python, '
            "groups=[[1, 2, 3], [6, 8]]), or let --islands K find K coherent groups."
        )
    return tuple(tuple(sorted({int(bus) for bus in group})) for group in groups)


def _check_groups(grid: Grid, groups: BusSets) -> None:
    if len(groups) < 2:
        raise InputError(
            f"A split needs at least two groups, and got {len(groups)}. "
            'Separate groups with semicolons, as in "1,2,3;6,8".'
        )
    known, generators = {bus.number for bus in grid.buses}, _generator_buses(grid)
    owner: dict[int, int] = {}
    for index, group in enumerate(groups):
        if unknown := set(group) - known:
            raise InputError(
                f"Group {index + 1} names unknown {wording.buses(unknown)}. "
                f"Use the numbers of energised buses in {grid.name}."
            )
        for bus in group:
            if owner.setdefault(bus, index) != index:
                raise InputError(
                    f"Bus {bus} is in both {wording.groups([owner[bus], index])}. "
                    "Groups may not overlap: keep it in one."
                )
    if not generators:
        raise InputError(f"Each group needs a generator in service, and {grid.name} has none.")
    for index, group in enumerate(groups):
        if generators.isdisjoint(group):
            raise InputError(
                f"Group {index + 1} has no bus with a generator in service. "
                f"Add one: {grid.name} has them at {wording.buses(generators)}."
            )


def physical_graph(grid: Grid, groups: BusSets, min_size: int) -> WorkingGraph:
    """One node for each bus, in order of number."""
    numbers = np.sort([bus.number for bus in grid.buses])
    group = np.full(len(numbers), FREE)
    for index, members in enumerate(groups):
        group[np.searchsorted(numbers, members)] = index
    ends = np.array([(b.from_bus, b.to_bus) for b in grid.branches]).reshape(-1, 2)
    physical = WorkingGraph(
        members=tuple((number,) for number in numbers.tolist()),
        edges=np.searchsorted(numbers, ends),
        weights=np.array([branch.flow_mw for branch in grid.branches], dtype=np.float64),
        is_generator=np.isin(numbers, list(_generator_buses(grid))),
        is_load=np.isin(numbers, list(_load_buses(grid))),
        group=group,
        islands=len(groups),
        min_size=min_size,
    )
    piece = physical.components(np.ones(len(ends), dtype=bool))
    if piece.max() > 0:
        apart = numbers[piece != np.bincount(piece).argmax()]
        raise InputError(
            f"{grid.name} is already in {piece.max() + 1} pieces: no branch in service leads from "
            f"the largest to {wording.buses(apart)}. Connect them, or split each piece on its own."
        )
    return physical.contract(np.arange(len(numbers)))  # adds up parallel branches


def _merge_connected_groups(physical: WorkingGraph) -> WorkingGraph:
    group = physical.group
    tails, heads = group[physical.edges].T
    piece = physical.components((tails == heads) & (tails != FREE))
    whole = [k for k in range(physical.islands) if np.ptp(piece[group == k]) == 0]
    return physical.contract(np.where(np.isin(group, whole), -1 - group, np.arange(len(group))))


def _broken_cover(grid: Grid, split: list[set[int]]) -> list[str]:
    known = {bus.number for bus in grid.buses}
    seen = Counter(bus for island in split for bus in island)
    faults = {
        "No island holds": known - seen.keys(),
        "The grid does not have": seen.keys() - known,
        "More than one island holds": {bus for bus, count in seen.items() if count > 1},
    }
    return [f"{fault} {wording.buses(found)}." for fault, found in faults.items() if found]


def _broken_coherency(groups: BusSets, split: list[set[int]]) -> list[str]:
    broken = []
    if len(split) != len(groups):
        broken.append(f"There must be {len(groups)} islands, not {len(split)}.")
    for number, group in enumerate(groups, 1):
        if not any(island.issuperset(group) for island in split):
            broken.append(f"Group {number} does not lie in one island.")
    for number, island in enumerate(split, 1):
        held = [index for index, group in enumerate(groups) if not island.isdisjoint(group)]
        if len(held) > 1:
            broken.append(f"Island {number} is shared by {wording.groups(held)}.")
    return broken
