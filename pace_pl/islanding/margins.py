"""How much power each island could still supply, and how much it exchanges with the others."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import fsum, isfinite

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding import messages


@dataclass(frozen=True)
class Margin:
    """Hold one island's totals at the moment of the split. A negative margin is a shortfall.

    Only units in service count, unless `count_offline` adds the capacity of the others, as the
    published margins do. Margins are plain sums. Only the island checks run a power flow.

    Attributes:
        buses: The number of buses.
        load_mw: `ΣPd`.
        load_mvar: `ΣQd`.
        generation_mw: `ΣPg`.
        p_max_mw: `ΣPmax`.
        q_max_mvar: `ΣQmax`.
        delta_p_mw: `ΣPmax - ΣPd + link_mw`.
        delta_q_mvar: `ΣQmax - ΣQd`, plus the MVAr of DC links.
        imbalance_mw: `ΣPg - ΣPd + link_mw`, which includes the island's losses and shunts.
        link_mw: What DC links deliver, on their schedule. It is negative for an export.
        shunt_mw: What shunts consume, which ΔP leaves out.
    """

    buses: int
    load_mw: float
    load_mvar: float
    generation_mw: float
    p_max_mw: float
    q_max_mvar: float
    delta_p_mw: float
    delta_q_mvar: float
    imbalance_mw: float
    link_mw: float = 0.0
    shunt_mw: float = 0.0


def margins(
    grid: Grid, islands: Iterable[Iterable[int]], *, count_offline: bool = False
) -> tuple[Margin, ...]:
    """Return each island's margin. `count_offline` adds the capacity of units that are off."""
    return tuple(_margin(grid, set(island), count_offline) for island in islands)


def _margin(grid: Grid, island: set[int], count_offline: bool) -> Margin:
    buses = [bus for bus in grid.buses if bus.number in island]
    if unknown := island - {bus.number for bus in buses}:
        raise InputError(
            f"An island names unknown {messages.buses(unknown)}. Use the buses of {grid.name}."
        )
    units = [u for u in grid.generators if u.bus in island and (u.in_service or count_offline)]
    load_mw = fsum(bus.load_mw for bus in buses)
    load_mvar = fsum(bus.load_mvar for bus in buses)
    generation = fsum(unit.p_mw for unit in units if unit.in_service)
    p_max = fsum(unit.p_max_mw for unit in units)
    q_max = fsum(unit.q_max_mvar for unit in units)
    link_mw = fsum(bus.link_mw for bus in buses)
    return Margin(
        buses=len(buses),
        load_mw=load_mw,
        load_mvar=load_mvar,
        generation_mw=generation,
        p_max_mw=p_max,
        q_max_mvar=q_max,
        delta_p_mw=p_max - load_mw + link_mw,
        delta_q_mvar=q_max - load_mvar + fsum(bus.link_mvar for bus in buses),
        imbalance_mw=generation - load_mw + link_mw,
        link_mw=link_mw,
        shunt_mw=fsum(bus.shunt_mw for bus in buses),
    )


def exchange_by_bus(grid: Grid) -> dict[int, float]:
    """Return the MW that each bus sends into its AC branches before the split.

    `e_i = Σ (p_from - p_to) / 2` over the branches at bus i, each with i as its from end. Flows
    inside an island cancel, so its sum is the net export that the split interrupts.

    Args:
        grid: A grid whose branches have signed flows, as any from `load_grid` has.

    Returns:
        MW by bus number, for every bus. They add up to zero.

    Raises:
        InputError: A branch that carries power has no `transfer_mw`.

    Example:
        >>> import pace_pl as pace
        >>> round(pace.exchange_by_bus(pace.load_grid("case9"))[2], 1)
        163.0
    """
    sent: dict[int, list[float]] = {bus.number: [] for bus in grid.buses}
    for branch in grid.branches:
        transfer = branch.transfer_mw if branch.flow_mw else branch.transfer_mw or 0.0
        if transfer is None or not isfinite(transfer):
            raise InputError(
                f"In {grid.name}, the flow on branch {branch.from_bus}-{branch.to_bus} has no "
                "direction, so an island's exchange is unknown. Read the grid with load_grid, or "
                "give each Branch its transfer_mw, the signed MW towards its to_bus."
            )
        sent[branch.from_bus].append(transfer)
        sent[branch.to_bus].append(-transfer)
    return {bus: fsum(flows) for bus, flows in sent.items()}


def reserve_by_bus(grid: Grid) -> dict[int, float]:
    """Return each bus's part of ΔP: Pmax of its units in service, minus load, plus DC links.

    Args:
        grid: Any grid.

    Returns:
        MW by bus number, for every bus. An island's sum is its `Margin.delta_p_mw`. A bus with
        an unlimited unit, such as an `ext_grid` without `max_p_mw`, has `math.inf`.

    Example:
        >>> import pace_pl as pace
        >>> reserve = pace.reserve_by_bus(pace.load_grid("case9"))
        >>> reserve[1], reserve[5]
        (250.0, -90.0)
    """
    reserve = {bus.number: bus.link_mw - bus.load_mw for bus in grid.buses}
    for unit in grid.generators:
        if unit.in_service:
            reserve[unit.bus] += unit.p_max_mw
    return reserve
