"""The switching list, numbered the same way in the spreadsheet, the report and the map."""

from typing import NamedTuple

from pace_pl.solver.result import Result


class Opening(NamedTuple):
    """Describe one element to open. `number` is only a label, and not a switching order."""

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


ID_COLUMNS = 3  # the last columns, which only a utility's model fills


def island_numbers(result: Result) -> dict[int, int]:
    """Return each bus's island, from 1. Without a feasible split, only groups' buses have one."""
    sets = result.islands if result.feasible else result.groups
    return {bus: k for k, buses in enumerate(sets, 1) for bus in buses}


def openings(result: Result) -> list[Opening]:
    """Return the elements to open. An infeasible split gives none, so it cannot pass for a plan."""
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
