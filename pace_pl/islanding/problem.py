"""A grid, its coherent groups and the rules that a split must meet."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid, Groups
from pace_pl.islanding import messages
from pace_pl.islanding.graph import FREE, WorkingGraph
from pace_pl.islanding.operating_points import Loaded, generator_buses, load_buses, with_mean_flows
from pace_pl.islanding.rule_json import read_rules, write_rules
from pace_pl.islanding.rule_table import RuleTable
from pace_pl.islanding.rules import PairRule, Rule, rows_at
from pace_pl.islanding.screening import screen, screen_pairs

if TYPE_CHECKING:
    from os import PathLike

    import networkx as nx

    from pace_pl.grid.coherency import Coherency

BusSets = tuple[tuple[int, ...], ...]
# Text, a file's path, lists or tables of buses, or groups that were found.
GroupSpec: TypeAlias = "str | PathLike[str] | Iterable[object] | Coherency"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Split `grid` into one island around each group, cutting the least power.

    Every island must be connected and have at least `min_size` buses, a generator bus and a
    load bus. Where the grid is already in pieces, those without a group are left as they are.

    Args:
        grid: A grid from `load_grid`.
        groups: Lists of bus numbers, text such as "1,2,3;6,8", or a file's path. Without it the
            grid's built-in groups are used.
        min_size: The fewest buses in an island.
        rules: Operating rules, such as `MaxExchange(40)`, or their JSON form.
        points: Further operating points of the same network. The mean cut over `grid` and these
            is then minimised, and every rule holds at each.

    Attributes:
        grid: The given grid. With several points, each branch's `flow_mw` is its mean.
        points: Every operating point as given, `grid` first.
        untouched: The buses in pieces that hold no group. They belong to no island.
        notes: What a reader of the result should know about this problem.

    Raises:
        InputError: No groups are given or built in, or fewer than two; groups overlap, name an
            unknown bus or lack a generator; or `min_size`, a rule or a point cannot be used.
        InfeasibleError: A quick test shows that no split exists. There are too few buses or
            load buses; other groups cut a group off from its own members, from every load or from
            enough buses; or a group lies in two pieces of the grid. These tests do not find
            every such case: the exact solver decides the rest.

    Example:
        >>> import pace_pl as pace
        >>> pace.Problem(pace.load_grid("case14"), "1,2,3;6,8", rules=[pace.KeepClosed("4-9")])
        Problem('case14': 14 buses, 2 islands, 12 nodes of which 9 free, min_size=2, 4-9 closed)
    """

    grid: Grid
    groups: BusSets
    min_size: int
    rules: tuple[Rule, ...]
    points: tuple[Grid, ...]
    untouched: tuple[int, ...]
    notes: tuple[str, ...]
    working: WorkingGraph

    def __init__(
        self,
        grid: Grid,
        groups: "GroupSpec | None" = None,
        *,
        min_size: int = 2,
        rules: Iterable[Rule | Mapping[str, Any]] = (),
        points: Iterable[Grid] = (),
    ) -> None:
        if isinstance(min_size, bool) or not isinstance(min_size, Integral) or min_size < 1:
            raise InputError(
                f"The minimum island size must be a whole number of buses, at least 1; "
                f"got {min_size!r}."
            )
        several = isinstance(points, Iterable) and not isinstance(points, str)
        given = (grid, *points) if several else (grid, points)
        for point in given:
            _check_grid(point)
        grid, resolved = with_mean_flows(given), resolve_groups(grid, groups)
        _check_groups(grid, resolved)
        for number, point in enumerate(given[1:], 2):
            try:
                _check_groups(point, resolved)
            except InputError as error:
                raise InputError(f"At operating point {number}: {error}") from None
        working = _merge_connected_groups(physical_graph(grid, resolved, int(min_size)))
        screen(working)
        untouched = {bus.number for bus in grid.buses}.difference(*working.members)
        vars(self).update(grid=grid, groups=resolved, min_size=int(min_size), points=given)
        vars(self).update(rules=read_rules(rules), untouched=tuple(sorted(untouched)))
        vars(self).update(working=self.under(self.all_rules, working))
        screen_pairs(self.rules, resolved, untouched)
        vars(self).update(notes=tuple(self._notes()))

    @property
    def all_rules(self) -> tuple[Rule, ...]:
        """Return `rules`, plus a load rule for each point if their load buses differ."""
        differ = any(load_buses(point) != load_buses(self.grid) for point in self.points[1:])
        return (Loaded(), *self.rules) if differ else self.rules

    @property
    def plain_rules(self) -> list[dict[str, Any]]:
        """Return `rules` as JSON values, which `Problem` also accepts."""
        return write_rules(self.rules, self.points)

    def under(self, rules: Iterable[Rule], working: WorkingGraph) -> WorkingGraph:
        """Return `working`, a graph of this grid, with the rows of `rules` at every point."""
        rows = [row for rule in rules for row in rows_at(rule, self.points)]
        if not rows:
            return working
        node_of = {bus: node for node, buses in enumerate(working.members) for bus in buses}
        known, amounts = {*node_of, *self.untouched}, np.zeros((len(rows), working.nodes))
        for by_node, row in zip(amounts, rows, strict=True):
            if unknown := row.amounts.keys() - known:
                raise InputError(
                    f"The rule {row.name!r} names unknown {messages.buses(unknown)}. "
                    f"Use the numbers of energised buses in {self.grid.name}."
                )
            for bus in sorted(row.amounts.keys() & node_of.keys()):
                by_node[node_of[bus]] += row.amounts[bus]
        bounds = np.array([(row.least, row.most, row.tolerance) for row in rows]).T
        return working.with_rows(RuleTable(tuple(row.name for row in rows), amounts, *bounds))

    def _notes(self) -> Iterator[str]:
        if self.untouched:
            yield (
                f"{self.grid.name} is already in pieces. The pieces without a group are left as "
                f"they are, in no island and unchecked: {messages.buses(self.untouched)}."
            )
        if len(self.points) > 1:
            yield f"The cut and each branch's flow are means over {len(self.points)} points."
        pairs = [pair for rule in self.rules if isinstance(rule, PairRule) for pair in rule.pairs]
        joined = [{b.from_bus, b.to_bus} for b in self.grid.branches] if pairs else []
        if apart := [f"{a}-{b}" for a, b in pairs if {a, b} not in joined]:
            yield (
                f"No branch in service joins {', '.join(apart)}. "
                "The rule still decides whether those buses share an island."
            )

    @property
    def islands(self) -> int:
        """Return K, the number of islands."""
        return len(self.groups)

    @cached_property
    def graph(self) -> "nx.Graph":
        """Return the working graph as a frozen NetworkX graph, numbered like `working`.

        Nodes have `buses`, `is_generator`, `is_load` and `group` (None if free).
        Edges have `weight`.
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
        """Return the same problem on `working`, a contraction of its working graph."""
        reduced = copy.copy(self)
        vars(reduced).pop("graph", None)
        vars(reduced)["working"] = working
        return reduced

    def bus_islands(self, labels: np.ndarray) -> BusSets:
        """Return the sorted buses of each island of a labelling. Island k holds group k."""
        islands: list[list[int]] = [[] for _ in self.groups]
        renumbered = self.working.canonical(labels).tolist()
        for label, buses in zip(renumbered, self.working.members, strict=True):
            if label >= 0:
                islands[label].extend(buses)
        return tuple(tuple(sorted(island)) for island in islands)

    def labels_of(self, islands: Iterable[Iterable[int]]) -> np.ndarray:
        """Return the labelling of a split. A node that is missing or divided gets -1."""
        island_of = {bus: k for k, island in enumerate(islands) for bus in island}
        homes = [{island_of.get(bus, -1) for bus in buses} for buses in self.working.members]
        return np.array([home.pop() if len(home) == 1 else -1 for home in homes])

    def broken_rules(self, islands: Sequence[Iterable[int]]) -> list[str]:
        """Return one sentence for each rule that a split breaks, or none if it is feasible.

        This reads the physical grid and not the working graph, so it is an independent check of
        every solver.
        """
        split = [set(island) for island in islands]
        broken = _broken_basic_rules(self.grid, self.groups, self.min_size, self.untouched, split)
        for rule in self.all_rules:
            found = [rule.faults(point, split) for point in self.points]
            if all(faults == found[0] for faults in found):
                broken += found[0]
            else:
                broken += [
                    f"At point {n}: {f}" for n, faults in enumerate(found, 1) for f in faults
                ]
        return list(dict.fromkeys(broken))

    def __repr__(self) -> str:
        return (
            f"Problem({self.grid.name!r}: {len(self.grid.buses)} buses, {self.islands} islands, "
            f"{self.working.nodes} nodes of which {len(self.working.free)} free, "
            f"{', '.join([f'min_size={self.min_size}', *map(str, self.rules)])})"
        )


def resolve_groups(grid: Grid, spec: "GroupSpec | None") -> BusSets:
    """Return the sorted buses of each group in `spec`, or of the built-in groups."""
    from pace_pl.grid.groups import read_groups
    from pace_pl.grid.io.builtin import builtin_groups

    groups = builtin_groups(grid) if spec is None else read_groups(spec, grid)
    if groups is None:
        raise InputError(
            f'{grid.name} has no built-in groups. Give them with --groups "1,2,3;6,8" (in Python, '
            "groups=[[1, 2, 3], [6, 8]]), or let --islands K find K coherent groups."
        )
    return tuple(tuple(sorted({int(bus) for bus in group})) for group in groups)


def physical_graph(grid: Grid, groups: BusSets, min_size: int) -> WorkingGraph:
    """Return a graph with one node for each bus, in order. Pieces with no group are left out."""
    numbers = np.sort([bus.number for bus in grid.buses])
    group = np.full(len(numbers), FREE)
    for index, members in enumerate(groups):
        group[np.searchsorted(numbers, members)] = index
    ends = np.array([(b.from_bus, b.to_bus) for b in grid.branches]).reshape(-1, 2)
    physical = WorkingGraph(
        members=tuple((number,) for number in numbers.tolist()),
        edges=np.searchsorted(numbers, ends),
        weights=np.array([branch.flow_mw for branch in grid.branches], dtype=np.float64),
        is_generator=np.isin(numbers, list(generator_buses(grid))),
        is_load=np.isin(numbers, list(load_buses(grid))),
        group=group,
        islands=len(groups),
        min_size=min_size,
    )
    # Contracting adds up parallel branches.
    return physical.contract(np.arange(len(numbers))).anchored_pieces()


def _merge_connected_groups(physical: WorkingGraph) -> WorkingGraph:
    """Merge each group into one node, if branches among its own buses connect it."""
    group = physical.group
    tails, heads = group[physical.edges].T
    piece = physical.components((tails == heads) & (tails != FREE))
    whole = [k for k in range(physical.islands) if np.ptp(piece[group == k]) == 0]
    return physical.contract(np.where(np.isin(group, whole), -1 - group, np.arange(len(group))))


def _check_grid(grid: Grid) -> None:
    if not isinstance(grid, Grid):
        raise InputError(
            f"A Problem needs a Grid, and got a {type(grid).__name__}. Pass it to load_grid first."
        )
    seen = Counter(bus.number for bus in grid.buses)
    if repeated := [number for number, count in seen.items() if count > 1]:
        raise InputError(
            f"{grid.name} lists {messages.buses(repeated)} more than once. "
            "Give each bus its own number."
        )
    for branch in grid.branches:
        ends = branch.from_bus, branch.to_bus
        if not (ends[0] in seen and ends[1] in seen and 0 <= branch.flow_mw < math.inf):
            raise InputError(
                f"The branch from bus {ends[0]} to bus {ends[1]}, weighing {branch.flow_mw} MW, "
                f"must join two buses of {grid.name} and have a finite weight of zero or more."
            )


def _check_groups(grid: Grid, groups: BusSets) -> None:
    if len(groups) < 2:
        raise InputError(
            f"A split needs at least two groups, and got {len(groups)}. "
            'Separate groups with semicolons, as in "1,2,3;6,8".'
        )
    known, generators = {bus.number for bus in grid.buses}, generator_buses(grid)
    owner: dict[int, int] = {}
    for index, group in enumerate(groups):
        if unknown := set(group) - known:
            raise InputError(
                f"Group {index + 1} names unknown {messages.buses(unknown)}. "
                f"Use the numbers of energised buses in {grid.name}."
            )
        for bus in group:
            if owner.setdefault(bus, index) != index:
                raise InputError(
                    f"Bus {bus} is in both {messages.groups([owner[bus], index])}. "
                    "Groups may not overlap: keep it in one."
                )
    if not generators:
        raise InputError(f"Each group needs a generator in service, and {grid.name} has none.")
    for index, group in enumerate(groups):
        if generators.isdisjoint(group):
            raise InputError(
                f"Group {index + 1} has no bus with a generator in service. "
                f"Add one: {grid.name} has them at {messages.buses(generators)}."
            )


def _broken_basic_rules(
    grid: Grid, groups: Groups, min_size: int, untouched: Iterable[int], split: list[set[int]]
) -> list[str]:
    """Return one sentence for each broken rule, leaving out the operating rules."""
    import networkx as nx

    network = nx.Graph((branch.from_bus, branch.to_bus) for branch in grid.branches)
    network.add_nodes_from(bus.number for bus in grid.buses)
    generators, loads = generator_buses(grid), load_buses(grid)
    broken = _broken_cover(grid, untouched, split) + _broken_coherency(groups, split)
    for number, island in enumerate(split, 1):
        pieces = nx.number_connected_components(network.subgraph(island))
        faults = {
            f"is in {pieces} pieces": pieces > 1,
            f"has {len(island)} of the {min_size} buses that it needs": len(island) < min_size,
            "has no generator bus": island.isdisjoint(generators),
            "has no load bus": island.isdisjoint(loads),
        }
        broken += [f"Island {number} {fault}." for fault, found in faults.items() if found]
    return broken


def _broken_cover(grid: Grid, untouched: Iterable[int], split: list[set[int]]) -> list[str]:
    """Describe the buses that are missing, unknown or in several islands."""
    known = {bus.number for bus in grid.buses}
    seen = Counter(bus for island in split for bus in island)
    faults = {
        "No island holds": known.difference(seen, untouched),
        "The grid does not have": seen.keys() - known,
        "More than one island holds": {bus for bus, count in seen.items() if count > 1},
    }
    return [f"{fault} {messages.buses(found)}." for fault, found in faults.items() if found]


def _broken_coherency(groups: Groups, split: list[set[int]]) -> list[str]:
    broken = []
    if len(split) != len(groups):
        broken.append(f"There must be {len(groups)} islands, not {len(split)}.")
    for number, group in enumerate(groups, 1):
        if not any(island.issuperset(group) for island in split):
            broken.append(f"Group {number} does not lie in one island.")
    for number, island in enumerate(split, 1):
        held = [index for index, group in enumerate(groups) if not island.isdisjoint(group)]
        if len(held) > 1:
            broken.append(f"Island {number} is shared by {messages.groups(held)}.")
    return broken
