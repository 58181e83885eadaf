"""What an island's solved state asks of its units and loads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pypower.idx_bus import PD
from pypower.idx_gen import PG, QG, QMAX, QMIN

from pace_pl.grid.model import Generator, Grid
from pace_pl.grid.network import INNER_NODE, Network
from pace_pl.grid.operating_point import BusState, OperatingPoint, UnitState
from pace_pl.islanding.ac_check.dispatch import DEMAND, VoltageControl
from pace_pl.islanding.ac_check.findings import Redispatch, SetPoint, Shedding
from pace_pl.islanding.ac_check.flow import PowerFlow, State

NEGLIGIBLE = 1e-7  # per unit


def orders(grid: Grid, flow: PowerFlow, state: State) -> dict[str, Any]:
    """The fields of an IslandCheck that say how to reach `state`."""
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


def largest_first(values: np.ndarray, chosen: np.ndarray) -> list[int]:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(-values[rows], kind="stable")].tolist()


def _redispatch(units: list[Generator], network: Network, state: State) -> Iterator[Redispatch]:
    # What the flow needed past a unit's limits is reported as unmet, and is no order to the unit.
    after = state.setting.output.clip(state.response.floor, state.response.utmost)
    before = network.gen[:, PG] * network.online
    tripped, change = network.online & ~state.response.network.online, np.abs(after - before)
    for row in largest_first(change, (change > NEGLIGIBLE * network.base_mva) | tripped):
        unit, was, now = units[row], float(before[row]), float(after[row])
        yield Redispatch(
            unit.element, unit.index, unit.bus, was, now, bool(tripped[row]), unit.name
        )


def _shedding(units: list[Generator], network: Network, state: State) -> Iterator[Shedding]:
    dropped, denied, least = state.dropped_mw(), state.denied_mw(), NEGLIGIBLE * network.base_mva
    for row in np.flatnonzero(dropped > least):
        yield Shedding(int(network.numbers[row]), float(network.bus[row, PD]), float(dropped[row]))
    for row in np.flatnonzero(denied > least):
        unit, demand = units[row], float(network.gen[row, DEMAND])
        yield Shedding(unit.bus, demand, float(denied[row]), unit.element, unit.index)


def _set_points(network: Network, state: State) -> Iterator[SetPoint]:
    before, control = VoltageControl.of(network).set_pu, state.response.control
    change = np.abs(control.set_pu - before) * control.holds
    for row in largest_first(change, change > NEGLIGIBLE):
        yield SetPoint(int(network.numbers[row]), float(before[row]), float(control.set_pu[row]))


def _bus_states(network: Network, state: State) -> Iterator[BusState]:
    load, voltage = network.bus[:, PD], state.voltage
    served = np.divide(state.setting.load.real, load, np.ones(len(load)), where=load != 0)
    columns = network.numbers, np.abs(voltage), np.degrees(np.angle(voltage)), served.clip(0, 1)
    real = network.numbers != INNER_NODE
    return map(BusState, *(column[real].tolist() for column in columns))


def _unit_states(units: list[Generator], flow: PowerFlow, state: State) -> Iterator[UnitState]:
    """The units that hold a bus's voltage share its MVAr by their ranges, as in MATPOWER."""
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
