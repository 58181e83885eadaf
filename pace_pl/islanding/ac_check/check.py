"""An AC power flow for each island of a split. docs/island-checks.md gives the method."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pypower.idx_brch import BR_STATUS, RATE_A
from pypower.idx_bus import BS, BUS_TYPE, GS, PD, PQ
from pypower.idx_gen import PG, PMAX, QG, QMAX, QMIN

from pace_pl.errors import InputError
from pace_pl.grid.model import Generator, Grid
from pace_pl.grid.network import INNER_NODE, Network
from pace_pl.grid.operating_point import BusState, OperatingPoint, UnitState
from pace_pl.islanding import messages
from pace_pl.islanding.ac_check.baseline import Baseline, OperatingLimits, baseline_of
from pace_pl.islanding.ac_check.dispatch import DEMAND, VoltageControl, demand_by_bus
from pace_pl.islanding.ac_check.findings import (
    IslandCheck,
    Overload,
    Redispatch,
    SetPoint,
    Shedding,
    VoltageViolation,
)
from pace_pl.islanding.ac_check.power_flow import PowerFlow, State
from pace_pl.islanding.ac_check.steady_state import find_steady_state

_NEGLIGIBLE = 1e-7  # per unit


def check_islands(
    grid: Grid,
    islands: Iterable[Iterable[int]],
    *,
    max_shed: float = 0.0,
    only: Iterable[int] | None = None,
    rescue: bool = True,
) -> tuple[IslandCheck, ...]:
    """Check each island by AC power flow, with every branch between islands open.

    Args:
        grid: A grid from `load_grid`.
        islands: The bus numbers of each island. Where the grid is already in pieces, a piece may
            be left out whole.
        max_shed: The share of its load, from 0 to 1, that an island may shed and still pass.
        only: The positions of the islands to check, from 0. The default is all of them.
        rescue: Whether to shed load to avoid voltage collapse. An island that needs this fails
            either way, but the check is much quicker without it.

    Returns:
        What was found in each island, in the same order.

    Example:
        >>> import pace_pl as pace
        >>> checks = pace.check_islands(pace.load_grid("case9"), [[1, 4, 5], [2, 3, 6, 7, 8, 9]])
        >>> [check.shed_mw for check in checks]
        [0.0, 0.0]
    """
    if grid.source is None:
        raise InputError(
            f"{grid.name} has no impedances, so its islands cannot be checked. Use load_grid."
        )
    if not (isinstance(max_shed, Real) and 0 <= max_shed <= 1):
        raise InputError(f"max_shed must be a share from 0 to 1, but is {max_shed!r}.")
    members = [list(island) for island in islands]
    split = _split(grid, _island_of(grid, members))
    positions = list(range(len(members)) if only is None else only)
    if not set(positions) <= set(range(len(members))):
        raise InputError(f"only must hold positions from 0 to {len(members) - 1}, not {positions}.")
    checks = (_check(grid, split, members[k], rescue) for k in positions)
    return tuple(replace(check, max_shed=float(max_shed)) for check in checks)


def _split(grid: Grid, island_of: dict[int, int]) -> Baseline:
    """Return the baseline with every branch between islands open."""
    baseline = baseline_of(grid)
    switched, network = (
        grid.require_source().network(grid.branches_between(island_of)),
        baseline.network.copy(),
    )
    network.branch[:, BR_STATUS] = switched.branch[:, BR_STATUS]
    network.bus[:, [GS, BS]] = switched.bus[:, [GS, BS]]
    return replace(baseline, network=network)


def _island_of(grid: Grid, islands: list[list[int]]) -> dict[int, int]:
    known = {bus.number for bus in grid.buses}
    counts = Counter(bus for island in islands for bus in island)
    touched = {bus for piece in grid.pieces if not piece.isdisjoint(counts) for bus in piece}
    for fault, buses in (
        ("name unknown", counts.keys() - known),
        ("leave out", (touched or known) - counts.keys()),
        ("repeat", [bus for bus, count in counts.items() if count > 1]),
    ):
        if buses:
            raise InputError(
                f"The islands {fault} {messages.buses(buses)}. "
                f"Put each bus of {grid.name} in exactly one island."
            )
    return {bus: k for k, island in enumerate(islands) for bus in island}


def _check(grid: Grid, split: Baseline, buses: list[int], rescue: bool) -> IslandCheck:
    whole, pieces = split.network, split.network.pieces()
    own = np.unique(pieces[np.isin(whole.numbers, buses)])
    rows = np.isin(pieces, own)
    network = whole.part(rows)
    unsolved = IslandCheck(converged=False, load_mw=float(demand_by_bus(network).sum()))
    if len(own) > 1:
        return replace(unsolved, failure=f"it is in {len(own)} pieces")
    if not network.online.any():
        return replace(unsolved, failure="it has no unit in service")
    limits = split.limits.part(rows, rows[whole.ends].all(axis=1))
    unsolved = replace(unsolved, notes=tuple(_notes(network, split, rows)))
    try:
        # A diverging iteration overflows, and the check then says that it did not converge.
        with np.errstate(all="ignore"):
            flow = PowerFlow(network.with_slacks(), by_current=split.by_current)
            states = find_steady_state(flow, limits, rescue)
        if states is None:
            tried = ", even with most load shed" if rescue else ""
            return replace(unsolved, failure=f"the AC power flow does not converge{tried}")
        first, final = states
        cleared = _new_violations(flow, limits, first) & ~_new_violations(flow, limits, final)
        return replace(
            unsolved,
            converged=True,
            cleared=0 if final.response.shed_mw else int(cleared.sum()),
            **_actions(grid, flow, final),
            **_balance(flow, final),
            **_voltages(grid, network, limits, np.abs(final.voltage)),
            **_overloads(network, limits, flow.loading(final.voltage)),
        )
    except Exception as error:  # whatever goes wrong in one island must not hide the others
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        return replace(unsolved, failure=f"the check could not be completed ({reason})")


def _notes(network: Network, split: Baseline, rows: np.ndarray) -> Iterator[str]:
    if not split.solved:
        yield "The grid has no AC solution before the split, so every violation counts as new."
    widened = split.widened[rows[split.network.unit_buses]]
    above = network.online & (network.gen[:, PG] > network.gen[:, PMAX] + 1e-3)
    for units, remark in (
        (widened, "past their reactive limits before the split. They may stay that far past them"),
        (above, "above Pmax before the split. They are held to it now"),
    ):
        if units.any():
            buses = messages.buses(set(network.numbers[network.unit_buses[units]].tolist()))
            yield f"Units at {buses} were {remark}."
    if (network.bus[network.unit_buses[network.online], BUS_TYPE] == PQ).all():
        yield "No unit here controls voltage. The largest is assumed able to form the grid."
    if not network.branch[:, RATE_A].any():
        yield "No branch here has a rating, so overloads cannot be found."


def _new_violations(flow: PowerFlow, limits: OperatingLimits, state: State) -> np.ndarray:
    overloaded = flow.loading(state.voltage) > limits.allowed_percent
    return np.append(overloaded, limits.newly_outside(np.abs(state.voltage)))


def _balance(flow: PowerFlow, state: State) -> dict[str, Any]:
    """Return the fields of an IslandCheck that describe the balance of power."""
    network, setting = flow.network, state.setting
    amounts = {
        "shed_mw": state.shed_mw(),
        "curtailed_mw": (-state.dropped_mw()).clip(0).sum(),
        "unmet_mw": setting.unmet,
        "unmet_mvar": state.unmet_mvar,
        "losses_mw": flow.power(state.voltage).real.sum(),
    }
    least = _NEGLIGIBLE * network.base_mva
    return {name: float(mw) if abs(mw) > least else 0.0 for name, mw in amounts.items()} | {
        "slack_bus": int(network.numbers[state.response.control.slack]),
        "collapses": state.response.shed_mw > 0,
    }


def _voltages(
    grid: Grid, network: Network, limits: OperatingLimits, size: np.ndarray
) -> dict[str, Any]:
    beyond, new = limits.outside(size), limits.newly_outside(size)
    names = {bus.number: bus.name for bus in grid.buses}

    def described(row: int) -> VoltageViolation:
        bus, limit = int(network.numbers[row]), limits.high_pu if beyond[row] > 0 else limits.low_pu
        before = _none_if_nan(limits.before_pu[row])
        return VoltageViolation(bus, names[bus], float(size[row]), float(limit[row]), before)

    real = size[network.numbers != INNER_NODE]
    return {
        "lowest_pu": float(real.min()),
        "highest_pu": float(real.max()),
        "voltages": tuple(map(described, _largest_first(np.abs(beyond), new))),
        "earlier_voltages": tuple(
            map(described, _largest_first(np.abs(beyond), (beyond != 0) & ~new))
        ),
    }


def _overloads(network: Network, limits: OperatingLimits, loading: np.ndarray) -> dict[str, Any]:
    new, ends = loading > limits.allowed_percent, network.numbers[network.ends].tolist()

    def described(row: int) -> Overload:
        (start, end), rating = ends[row], float(network.branch[row, RATE_A])
        before = _none_if_nan(limits.before_percent[row])
        return Overload(*network.elements[row], start, end, rating, float(loading[row]), before)

    return {
        "highest_loading_percent": float(loading.max()) if loading.any() else None,
        "overloads": tuple(map(described, _largest_first(loading, new))),
        "earlier_overloads": tuple(
            map(described, _largest_first(loading, limits.overloaded(loading) & ~new))
        ),
    }


def _actions(grid: Grid, flow: PowerFlow, state: State) -> dict[str, Any]:
    """Return the fields of an IslandCheck that say how to reach `state`."""
    network = flow.network
    units = [grid.generators[unit] for unit in network.units]
    return {
        "redispatch": tuple(_redispatch(units, network, state)),
        "shedding": tuple(sorted(_shedding(units, network, state), key=lambda s: -s.shed_mw)),
        "set_points": tuple(_set_points(network, state)),
        "operating_point": OperatingPoint(
            int(network.numbers[state.response.control.slack]),
            tuple(_bus_states(network, state)),
            tuple(_unit_states(units, flow, state)),
        ),
    }


def _redispatch(units: list[Generator], network: Network, state: State) -> Iterator[Redispatch]:
    # Power beyond a unit's limits is reported as unmet, and the unit is not asked for it.
    after = state.setting.output.clip(state.response.floor, state.response.p_max)
    before = network.gen[:, PG] * network.online
    tripped, change = network.online & ~state.response.network.online, np.abs(after - before)
    for row in _largest_first(change, (change > _NEGLIGIBLE * network.base_mva) | tripped):
        unit, was, now = units[row], float(before[row]), float(after[row])
        yield Redispatch(
            unit.element, unit.index, unit.bus, was, now, bool(tripped[row]), unit.name
        )


def _shedding(units: list[Generator], network: Network, state: State) -> Iterator[Shedding]:
    dropped = state.dropped_mw()
    lost = state.lost_consumption_mw()
    least = _NEGLIGIBLE * network.base_mva
    for row in np.flatnonzero(dropped > least):
        yield Shedding(int(network.numbers[row]), float(network.bus[row, PD]), float(dropped[row]))
    for row in np.flatnonzero(lost > least):
        unit, demand = units[row], float(network.gen[row, DEMAND])
        yield Shedding(unit.bus, demand, float(lost[row]), unit.element, unit.index)


def _set_points(network: Network, state: State) -> Iterator[SetPoint]:
    before, control = VoltageControl.of(network).set_pu, state.response.control
    change = np.abs(control.set_pu - before) * control.holds
    for row in _largest_first(change, change > _NEGLIGIBLE):
        yield SetPoint(int(network.numbers[row]), float(before[row]), float(control.set_pu[row]))


def _bus_states(network: Network, state: State) -> Iterator[BusState]:
    load, voltage = network.bus[:, PD], state.voltage
    served = np.divide(state.setting.load.real, load, np.ones(len(load)), where=load != 0)
    columns = network.numbers, np.abs(voltage), np.degrees(np.angle(voltage)), served.clip(0, 1)
    real = network.numbers != INNER_NODE
    return map(BusState, *(column[real].tolist() for column in columns))


def _unit_states(units: list[Generator], flow: PowerFlow, state: State) -> Iterator[UnitState]:
    """Yield each unit's output. Units at one bus share its MVAr by range, as in MATPOWER."""
    network, output = state.response.network, state.setting.output
    at, online = network.unit_buses, network.online
    holds = online & state.response.control.holds[at]
    least, most = network.gen[:, [QMIN, QMAX]].clip(-1e6, 1e6).T * holds
    span = (most - least).clip(1e-9) * holds
    above_least = flow.holding_mvar(state)[at] - np.bincount(at, least)[at]
    shared = least + above_least * span / np.bincount(at, span)[at].clip(1e-9)
    mvar = np.where(holds, shared, network.gen[:, QG] * online)
    for row in np.flatnonzero(flow.network.online):
        unit, power = units[row], (float(output[row]), float(mvar[row]))
        yield UnitState(unit.element, unit.index, unit.bus, *power, bool(online[row]))


def _largest_first(values: np.ndarray, chosen: np.ndarray) -> list[int]:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(-values[rows], kind="stable")].tolist()


def _none_if_nan(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
