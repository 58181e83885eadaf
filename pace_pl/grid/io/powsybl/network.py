"""Hold a utility's model as a Network, and derive its state after a split or in a plan."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from pypower.idx_brch import ANGMAX, BR_STATUS, F_BUS, PF, PT, T_BUS
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG, QG, VG

from pace_pl.grid.io.archives import ModelFiles
from pace_pl.grid.model import Branch, Bus, Generator, legs
from pace_pl.grid.network import INNER_NODE, Network
from pace_pl.grid.operating_point import OperatingPoint

ElementKey = tuple[str, int]


class Winding(NamedTuple):
    position: int  # from 1, in the model's own order
    side: str


class Part(NamedTuple):
    """Describe a line, transformer or coupler that is closed in the user's model."""

    key: str  # pypowsybl's id
    id: str  # the user's
    shunts: dict[int, complex]  # by bus: the MVA at 1 per unit that PYPOWER's branch cannot hold
    windings: dict[int, Winding]  # by bus


@dataclass(frozen=True, eq=False)
class Labels:
    """Hold what no outage or change of load alters. A bus's `shunt_mw` is at 1 per unit here."""

    buses: Mapping[int, Bus]
    parts: Mapping[ElementKey, Part]
    unit_keys: Mapping[ElementKey, str]
    bus_of_node: Mapping[str, int]
    aliases: Mapping[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class SolvedModel:
    """Hold the user's files and their solved network, but no object of pypowsybl's."""

    model: ModelFiles
    solved: Network
    generators: tuple[Generator, ...]
    labels: Labels
    hertz: float
    imbalance: Mapping[int, float] = field(default_factory=dict)  # MW at a slack with no unit

    def unit_keys(self) -> list[str]:
        """Return pypowsybl's id of each of `generators`."""
        return [self.labels.unit_keys[unit.element, unit.index] for unit in self.generators]

    def unit_rows(self) -> dict[ElementKey, int]:
        """Return each unit's row in the `gen` table."""
        return {(unit.element, unit.index): row for row, unit in enumerate(self.generators)}

    def network(self, opened: Sequence[Branch] = ()) -> Network:
        network = self.solved.copy()
        for branch in opened:
            for row in self._rows.get((branch.element, branch.index), ()):
                ends = network.branch[row, [F_BUS, T_BUS]].astype(int)
                is_meant = not branch.side or branch.from_bus in network.numbers[ends]
                if is_meant and network.branch[row, BR_STATUS]:
                    network.branch[row, BR_STATUS] = 0
                    for end, shunt in zip(ends, self._end_shunts[row], strict=True):
                        network.bus[end, [GS, BS]] -= shunt.real, shunt.imag
        return network

    def in_state(self, solved: Network) -> Self:
        """Return a copy that holds `solved`: this model's network in any state, or a part of it."""
        units = zip(solved.units, solved.online.tolist(), solved.gen[:, PG].tolist(), strict=True)
        generators = tuple(
            replace(self.generators[unit], in_service=online, p_mw=p_mw if online else 0.0)
            for unit, online, p_mw in units
        )
        solved = replace(solved, units=np.arange(len(generators)))
        return replace(self, solved=solved, generators=generators)

    def terminal_mw(self) -> np.ndarray:
        """Return the MW that enter each branch row at its two ends, including its shunts."""
        solved = self.solved
        iron = self._end_shunts.real * solved.bus[solved.ends, VM] ** 2
        return solved.branch[:, [PF, PT]] + iron

    @cached_property
    def _rows(self) -> dict[ElementKey, list[int]]:
        rows: dict[ElementKey, list[int]] = {}
        for row, (element, index, _) in enumerate(self.solved.elements):
            rows.setdefault((element, index), []).append(row)
        return rows

    @cached_property
    def _end_shunts(self) -> np.ndarray:
        ends = self.solved.numbers[self.solved.ends].tolist()
        shunts = [
            [self.labels.parts[element, index].shunts.get(bus, 0j) for bus in pair]
            for (element, index, _), pair in zip(self.solved.elements, ends, strict=True)
        ]
        return np.array(shunts, dtype=complex).reshape(-1, 2)

    def buses(self) -> tuple[Bus, ...]:
        states = zip(self.solved.numbers.tolist(), self.solved.bus.tolist(), strict=True)
        return tuple(
            replace(bus, load_mw=row[PD], load_mvar=row[QD], shunt_mw=bus.shunt_mw * row[VM] ** 2)
            for number, row in states
            if (bus := self.labels.buses.get(number))
        )

    def branches(self) -> tuple[tuple[Branch, ...], dict[int, dict[int, Branch]]]:
        solved, powers = self.solved, self.terminal_mw().tolist()
        ends, closed = solved.numbers[solved.ends].tolist(), solved.branch[:, BR_STATUS] > 0
        branches, windings = [], {}
        for (element, index), rows in self._rows.items():
            part = self.labels.parts[element, index]
            whole = Branch(0, 0, 0.0, element, index, solved.elements[rows[0]][2], id=part.id)
            terminals: dict[int, float] = {}
            for row in (row for row in rows if closed[row]):
                for bus, p_mw in zip(ends[row], powers[row], strict=True):
                    terminals[bus] = terminals.get(bus, 0.0) + p_mw
            terminals.pop(INNER_NODE, None)
            branches += legs(whole, terminals)
            if len(terminals) == 3:
                windings[index] = {
                    bus: replace(
                        whole,
                        from_bus=bus,
                        to_bus=next(other for other in terminals if other != bus),
                        side=part.windings[bus].side,
                    )
                    for bus in terminals
                }
        return tuple(branches), windings


def split_state(
    source: SolvedModel, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
) -> Network:
    """Return the network with `opened` out, these outputs in MW, and a slack in every island."""
    network = source.network(opened)
    unit_of = source.unit_rows()
    for unit, p_mw in outputs:
        network.gen[unit_of[unit.element, unit.index], PG] = p_mw
    return network.with_slacks()


def plan_state(
    source: SolvedModel,
    opened: Sequence[Branch],
    points: Sequence[OperatingPoint],
    dark: Iterable[int],
) -> Network:
    """Return the network with each island at its operating point, and the `dark` buses out."""
    network = source.network(opened)
    bus, gen = network.bus, network.gen
    row_of = {number: row for row, number in enumerate(network.numbers.tolist())}
    unit_of = source.unit_rows()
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


def closed_terminals(source: SolvedModel, state: Network) -> set[tuple[str, int]]:
    """Return each closed element's key, paired with each bus that it is connected to."""
    ends, closed = state.numbers[state.ends].tolist(), state.branch[:, BR_STATUS]
    return {
        (source.labels.parts[element, index].key, bus)
        for (element, index, _), pair, is_closed in zip(state.elements, ends, closed, strict=True)
        for bus in pair
        if is_closed and bus != INNER_NODE
    }


def open_terminals(source: SolvedModel, state: Network) -> Iterator[tuple[str, Part, list[int]]]:
    """Yield each element that is closed in the file but not in `state`, with its open buses."""
    closed, present = closed_terminals(source, state), {*state.numbers.tolist()} - {INNER_NODE}
    for (element, _), part in source.labels.parts.items():
        if buses := [b for b in part.shunts if b in present and (part.key, b) not in closed]:
            yield element, part, buses


def load_factors(source: SolvedModel, state: Network) -> dict[int, float]:
    """Return each bus's load in `state`, as a multiple of that in the file."""
    return {
        number: abs(complex(*load) / complex(bus.load_mw, bus.load_mvar))
        for number, load in zip(state.numbers.tolist(), state.bus[:, [PD, QD]], strict=True)
        if (bus := source.labels.buses.get(number)) and (bus.load_mw or bus.load_mvar)
    }


def matpower_case(source: SolvedModel, state: Network) -> dict[str, Any]:
    """Return a MATPOWER case. Star points become new buses, and fixed injections loads."""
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
