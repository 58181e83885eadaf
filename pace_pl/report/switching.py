"""The switching list, as the spreadsheet, the report and the map all number it."""

from typing import NamedTuple

from pace_pl.solver.result import Result


class Opening(NamedTuple):
    """One element to open. `number` only labels it: the list is not a switching sequence."""

    number: int
    element: str
    element_index: int
    name: str
    side: str
    from_bus: int
    from_name: str
    from_island: int
    to_bus: int
    to_name: str
    to_island: int
    flow_mw: float
    id: str
    from_id: str
    to_id: str


ID_COLUMNS = 3  # the last ones, which only a utility's model fills


def island_numbers(result: Result) -> dict[int, int]:
    """Each bus's island, from 1. Without a feasible split, only the groups' buses have one."""
    sets = result.islands if result.feasible else result.groups
    return {bus: k for k, buses in enumerate(sets, 1) for bus in buses}


def openings(result: Result) -> list[Opening]:
    """Empty unless the split is feasible, so that a near miss is never taken for a plan."""
    if not result.feasible:
        return []
    island, names = island_numbers(result), {bus.number: bus.name for bus in result.grid.buses}
    ids = {bus.number: bus.id for bus in result.grid.buses}
    return [
        Opening(
            number, b.element, b.index, b.name, b.side,
            b.from_bus, names.get(b.from_bus, ""), island[b.from_bus],
            b.to_bus, names.get(b.to_bus, ""), island[b.to_bus],
            b.flow_mw, b.id, ids.get(b.from_bus, ""), ids.get(b.to_bus, ""),
        )
        for number, b in enumerate(result.open_branches, 1)
    ]  # fmt: skip
