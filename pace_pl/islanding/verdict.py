"""The published rules that a split breaks, judged on the physical grid."""

from collections import Counter
from collections.abc import Iterable

from pace_pl.grid.model import Grid, Groups
from pace_pl.islanding import wording
from pace_pl.islanding.operating_points import generator_buses, load_buses


def broken_basics(
    grid: Grid, groups: Groups, min_size: int, untouched: Iterable[int], split: list[set[int]]
) -> list[str]:
    """One sentence for each fault of cover, coherency, connectivity, size, generators or load."""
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
    known = {bus.number for bus in grid.buses}
    seen = Counter(bus for island in split for bus in island)
    faults = {
        "No island holds": known.difference(seen, untouched),
        "The grid does not have": seen.keys() - known,
        "More than one island holds": {bus for bus, count in seen.items() if count > 1},
    }
    return [f"{fault} {wording.buses(found)}." for fault, found in faults.items() if found]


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
            broken.append(f"Island {number} is shared by {wording.groups(held)}.")
    return broken
