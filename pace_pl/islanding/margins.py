"""How much power each island could still supply."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import fsum

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding import wording


@dataclass(frozen=True)
class Margin:
    """One island's totals at the moment of the split. A negative margin is a shortfall."""

    buses: int
    load_mw: float
    load_mvar: float
    generation_mw: float
    p_max_mw: float
    q_max_mvar: float
    delta_p_mw: float  # ΣPmax - ΣPd
    delta_q_mvar: float  # ΣQmax - ΣQd
    imbalance_mw: float  # ΣPg - ΣPd, so it includes the island's losses


def margins(
    grid: Grid, islands: Iterable[Iterable[int]], *, count_offline: bool = False
) -> tuple[Margin, ...]:
    """The margin of each island. `count_offline` adds the capacity of units that are off."""
    return tuple(_margin(grid, set(island), count_offline) for island in islands)


def _margin(grid: Grid, island: set[int], count_offline: bool) -> Margin:
    buses = [bus for bus in grid.buses if bus.number in island]
    if unknown := island - {bus.number for bus in buses}:
        raise InputError(
            f"An island names unknown {wording.buses(unknown)}. Use the buses of {grid.name}."
        )
    units = [u for u in grid.generators if u.bus in island and (u.in_service or count_offline)]
    load_mw = fsum(bus.load_mw for bus in buses)
    load_mvar = fsum(bus.load_mvar for bus in buses)
    generation = fsum(unit.p_mw for unit in units if unit.in_service)
    p_max = fsum(unit.p_max_mw for unit in units)
    q_max = fsum(unit.q_max_mvar for unit in units)
    return Margin(
        buses=len(buses),
        load_mw=load_mw,
        load_mvar=load_mvar,
        generation_mw=generation,
        p_max_mw=p_max,
        q_max_mvar=q_max,
        delta_p_mw=p_max - load_mw,
        delta_q_mvar=q_max - load_mvar,
        imbalance_mw=generation - load_mw,
    )
