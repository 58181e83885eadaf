"""The network after a split, or at a plan's operating point, and either as a MATPOWER case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pypower.idx_brch import ANGMAX, BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG, QG, VG

from pace_pl.grid.io.powsybl.source import ModelSource, Part
from pace_pl.grid.model import Branch
from pace_pl.grid.network import INNER_NODE, Network
from pace_pl.grid.operating_point import OperatingPoint


def split_state(
    source: ModelSource, opened: Sequence[Branch], outputs: Mapping[int, float]
) -> Network:
    """With `opened` out and a slack in every island. `outputs` are MW by a unit's position."""
    network = source.network(opened)
    network.gen[list(outputs), PG] = list(outputs.values())
    return network.with_slacks()


def plan_state(
    source: ModelSource,
    opened: Sequence[Branch],
    points: Sequence[OperatingPoint],
    dark: Iterable[int],
) -> Network:
    """Each island at its operating point, and nothing in service at the `dark` buses."""
    network = source.network(opened)
    bus, gen = network.bus, network.gen
    row_of = {number: row for row, number in enumerate(network.numbers.tolist())}
    unit_of = {(unit.element, unit.index): row for row, unit in enumerate(source.generators)}
    for point in points:
        for state in point.buses:
            row = row_of[state.bus]
            bus[row, [VM, VA]] = state.voltage_pu, state.angle_degrees
            bus[row, [PD, QD]] *= state.served
            bus[row, BUS_TYPE] = min(bus[row, BUS_TYPE], PV)
        for unit in point.units:
            values = unit.p_mw, unit.q_mvar, bus[row_of[unit.bus], VM], unit.in_service
            gen[unit_of[unit.element, unit.index], [PG, QG, VG, GEN_STATUS]] = values
        bus[row_of[point.slack_bus], BUS_TYPE] = REF
    out = np.isin(network.numbers, list(dark))
    bus[np.ix_(out, [PD, QD])], gen[out[network.unit_buses], GEN_STATUS] = 0, 0
    network.branch[out[network.ends].any(axis=1), BR_STATUS] = 0
    bus[np.setdiff1d(np.arange(len(bus)), network.unit_buses[network.online]), BUS_TYPE] = PQ
    return network.with_slacks()


def closed_terminals(source: ModelSource, state: Network) -> set[tuple[str, int]]:
    """Each closed element's key, with each bus that it is connected to."""
    ends, closed = state.numbers[state.ends].tolist(), state.branch[:, BR_STATUS]
    return {
        (source.labels.parts[element, index].key, bus)
        for (element, index, _), pair, is_closed in zip(state.elements, ends, closed, strict=True)
        for bus in pair
        if is_closed and bus != INNER_NODE
    }


def open_terminals(source: ModelSource, state: Network) -> Iterator[tuple[str, Part, list[int]]]:
    """Each element that is closed in the file and not in `state`, with the buses it has left."""
    closed, present = closed_terminals(source, state), {*state.numbers.tolist()} - {INNER_NODE}
    for (element, _), part in source.labels.parts.items():
        if buses := [b for b in part.shunts if b in present and (part.key, b) not in closed]:
            yield element, part, buses


def load_factors(source: ModelSource, state: Network) -> dict[int, float]:
    """Each bus's load in `state`, as a multiple of that in the file."""
    return {
        number: abs(complex(*load) / complex(bus.load_mw, bus.load_mvar))
        for number, load in zip(state.numbers.tolist(), state.bus[:, [PD, QD]], strict=True)
        if (bus := source.labels.buses.get(number)) and (bus.load_mw or bus.load_mvar)
    }


def matpower_case(source: ModelSource, state: Network) -> dict[str, Any]:
    """Star points become buses above the user's numbers, and fixed injections become loads."""
    numbers, stars = state.numbers.copy(), state.numbers == INNER_NODE
    numbers[stars] = max(source.labels.buses) + 1 + np.arange(stars.sum())
    bus, gen, branch = state.bus.copy(), state.gen.copy(), state.branch[:, : ANGMAX + 1].copy()
    bus[:, BUS_I], gen[:, GEN_BUS] = numbers, numbers[state.unit_buses]
    branch[:, [F_BUS, T_BUS]] = numbers[state.ends]
    bus[:, PD] -= state.fixed.real
    bus[:, QD] -= state.fixed.imag
    bus[~state.supplied(), BUS_TYPE] = NONE
    gen[gen[:, MBASE] == 0, MBASE] = state.base_mva
    known = source.labels.buses
    return {
        "version": "2",
        "baseMVA": np.array(state.base_mva),
        "bus": bus,
        "gen": gen,
        "branch": branch,
        "bus_name": [known[n].name if n in known else "star point" for n in numbers.tolist()],
        "branch_name": [name for _, _, name in state.elements],
    }
